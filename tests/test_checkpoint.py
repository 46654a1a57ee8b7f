"""A checkpoint resumes its own run, and no other."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import batch_job
import numpy as np
import optax
import pytest
from batch_job import Y, model, run
from helpers import KEY

import numpyro_lincon as lc

STORED = Path(__file__).parent / "checkpoint_v1"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def folder(tmp_path):
    """A copy of the finished run that format version 1 wrote. Never regenerate the original."""
    return shutil.copytree(STORED, tmp_path / "run")


def stored_draws():
    draws = []
    for path in sorted(STORED.glob("*.npz")):
        with np.load(path, allow_pickle=False) as chunk:
            draws.append(chunk["samples/a%2Fbeta"])
    return np.concatenate(draws)


@pytest.mark.quick
def test_version_1_opens_whole_at_any_chunk_size(folder):
    result = run(checkpoint=folder, chunk_size=5)
    np.testing.assert_array_equal(result.samples["a/beta"], stored_draws())
    assert result.ok.all()
    assert contents(folder) == contents(STORED)


def test_a_killed_run_resumes_to_the_same_result(tmp_path):
    folder = tmp_path / "run"
    command = [sys.executable, batch_job.__file__, "wait", folder]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as job:
        assert job.stdout.readline().strip() == b"waiting"
        job.kill()
    before = contents(folder)
    assert len(before) == 3
    resumed, unbroken = run(checkpoint=folder), run()
    assert before.items() < contents(folder).items()
    np.testing.assert_equal(vars(resumed), vars(unbroken))


def test_damaged_chunks_are_redone(folder):
    first, second, third, _ = sorted(folder.glob("*.npz"))
    third.write_bytes(second.read_bytes())
    first.write_bytes(first.read_bytes()[:100])
    with pytest.warns(UserWarning, match="damaged") as caught:
        result = run(checkpoint=folder)
    assert len(caught) == len(list(folder.glob("*.damaged"))) == 2
    np.testing.assert_array_equal(result.samples["a/beta"][2:4], stored_draws()[2:4])
    assert result.ok.all()
    assert len(np.unique(result.samples["a/beta"][:, 0, -1, 0])) == 7


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "'key'"),
        ({"y": Y + np.eye(7, 3, -3)}, "'batched'"),
        ({"num_warmup": 11}, "'num_warmup'"),
        ({"shared": {"noise": 2.0}}, "'shared'"),
        ({"model": lambda y: model(y, 1.001)}, r"model\['y'\]"),
        ({"summarize": lambda draws: draws["a/beta"].mean()}, "'outputs'"),
    ],
)
def test_another_run_is_refused(folder, change, message):
    with pytest.raises(ValueError, match=f"differs in .*{message}"):
        run(checkpoint=folder, **change)
    assert contents(folder) == contents(STORED)


@pytest.mark.parametrize(
    ("manifest", "message"),
    [
        (None, "has no manifest"),
        ("{", "damaged manifest"),
        (json.dumps({"format": "numpyro_lincon.batch", "version": 99}), "format version 99"),
    ],
)
def test_a_strange_folder_is_left_alone(folder, manifest, message):
    path = folder / "manifest.json"
    path.write_text(manifest) if manifest else path.unlink()
    before = contents(folder)
    with pytest.raises(ValueError, match=message):
        run(checkpoint=folder)
    assert contents(folder) == before


def test_another_optimizer_or_summary_is_refused(tmp_path):
    def fit(rate=0.1, reduce=np.mean):
        return lc.batch_svi(
            KEY,
            model,
            {"y": Y},
            num_steps=5,
            num_samples=3,
            optimizer=optax.adam(rate),
            summarize=lambda draws: reduce(draws["a/beta"]),
            checkpoint=tmp_path,
        )

    np.testing.assert_array_equal(fit().summary, fit().summary)
    with pytest.raises(ValueError, match="differs in 'optimizer', 'summarize'"):
        fit(0.2, np.std)
