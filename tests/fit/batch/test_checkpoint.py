"""A checkpoint resumes its own run, and no other."""

import json
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import numpyro
import optax
import pytest
import scipy.sparse as sp
from numpyro import handlers

import numpyro_lincon as lc
from numpyro_lincon._fit.batch import checkpoint, identity
from tests import batch_job
from tests.batch_job import Y, model, run
from tests.helpers import KEY
from tests.stored import make_checkpoints

STORED = Path(__file__).parents[2] / "stored" / "checkpoint_v1"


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


@pytest.mark.parametrize("method", ["nuts", pytest.param("svi", marks=pytest.mark.slow)])
@pytest.mark.parametrize("commit", ["663525c", "8ff8f6f", "54512bc", "07ec1c6"])
def test_old_formats_keep_their_fits_and_resume(commit, method, tmp_path):
    folder = shutil.copytree(STORED.parent / f"checkpoints_{commit}" / method, tmp_path / "run")
    before = contents(folder)
    result = make_checkpoints.run(method, folder)
    assert before.items() < contents(folder).items()
    with np.load(folder / "fits-000000000-000000002.npz") as chunk:
        for name, draws in result.samples.items():
            np.testing.assert_array_equal(draws[:2], chunk[f"samples/{name}"])
    assert result.ok.all()
    # Each effect has a standard error of 0.3.
    np.testing.assert_allclose(result.samples["beta"][2].mean((0, 1)), [2, -2, 0], atol=0.6)
    if method == "nuts":
        is_unknown = commit != "07ec1c6"
        assert np.isnan(result.diagnostics["bfmi"]).tolist() == [is_unknown, is_unknown, False]
        assert not result.diagnostics["plain"].any()
        assert not result.converged.any()


@pytest.mark.slow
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
        ({"tag": "second try"}, "'tag'"),
        ({"min_ess": 100}, "'min_ess'"),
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


def summarized(folder, model=model, rate=0.1, cut=0.05, reduce=np.mean, **options):
    return lc.batch_svi(
        KEY,
        model,
        {"y": Y},
        num_steps=5,
        num_samples=3,
        guide=numpyro.infer.autoguide.AutoDelta,
        optimizer=optax.adam(rate),
        summarize=lambda draws: reduce(abs(draws["a/beta"]) > cut),
        checkpoint=folder,
        **options,
    ).summary


@pytest.fixture(scope="module")
def svi_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("svi")
    first = summarized(folder)
    (folder / ".left-by-a-crash.partial").write_bytes(b"")
    np.testing.assert_array_equal(summarized(folder, lambda y: model(y)), first)
    assert not list(folder.glob(".*"))
    return folder


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rate": 0.2, "cut": 0.4}, "'optimizer', 'summarize'"),
        ({"cut": 0.0501}, "a number in summarize"),
        ({"model": handlers.scale(model, 0.5)}, "model"),
        ({"model": handlers.mask(model, False)}, "model"),
    ],
)
def test_changed_code_is_refused(svi_folder, change, message):
    with pytest.raises(ValueError, match=f"differs in .*{message}"):
        summarized(svi_folder, **change)


def test_sparse_data_is_read_as_it_is_stored():
    small = sp.random_array((4, 6), density=0.4, random_state=0)
    assert identity.describe({"X": small}, 1) == identity.describe({"X": small.toarray()}, 1)
    huge = sp.eye_array(10**6, format="coo")
    assert identity.describe(huge, 2) == identity.describe(huge.tocsc(), 2)
    assert identity.describe(huge, 2) != identity.describe(2 * huge, 2)


def test_writers_that_start_together_share_one_run(tmp_path):
    def write(first):
        def identify(_):
            barrier.wait(10)  # All have now seen that there is no manifest.
            return identity.Identity({}, {}, {})

        for i in range(first, 40, 4):
            store = checkpoint.Checkpoint(tmp_path, identify if i == first else describe)
            store.save(i, i + 1, {"x": np.array([i])})

    barrier, describe = threading.Barrier(4), lambda _: identity.Identity({}, {}, {})
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(4)))
    chunks = checkpoint.Checkpoint(tmp_path, describe).load()
    assert [arrays["x"][0] for _, _, arrays in chunks] == list(range(40))
