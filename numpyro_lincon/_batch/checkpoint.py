"""A folder of finished chunks that a later run can resume from. docs/batches.md has the format."""

from __future__ import annotations

import hashlib
import json
import os
import re
import uuid
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._checks import listing

FORMAT = "numpyro_lincon.batch"
VERSION = 1
MANIFEST = "manifest.json"
_CHUNK = re.compile(r"fits-(\d+)-(\d+)\.npz")

Arrays = dict[str, np.ndarray]


def digest(arrays: Arrays) -> str:
    """SHA-256 of the names, dtypes, shapes and bytes."""
    content = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        content.update(json.dumps([name, array.dtype.str, array.shape]).encode())
        content.update(np.ascontiguousarray(array).data)
    return content.hexdigest()


def _write_atomically(path: Path, write: Callable[[IO[bytes]], Any]) -> None:
    temporary = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with temporary.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


class Checkpoint:
    """Opens `folder` for the run that `identity` describes, or refuses and changes nothing."""

    def __init__(self, folder: Any, identity: dict[str, Any], probes: dict[str, Any]) -> None:
        self._folder = Path(folder)
        manifest = {"format": FORMAT, "version": VERSION, "run": identity, "probes": probes}
        if (self._folder / MANIFEST).exists():
            self._id = self._check(json.loads(json.dumps(manifest)))
            return
        if self._folder.exists() and (
            not self._folder.is_dir() or any(p.name[0] != "." for p in self._folder.iterdir())
        ):
            raise self._refusal(f"is not empty and has no {MANIFEST}")
        self._folder.mkdir(parents=True, exist_ok=True)
        self._id = uuid.uuid4().hex
        text = json.dumps({**manifest, "id": self._id}, indent=1).encode()
        _write_atomically(self._folder / MANIFEST, lambda file: file.write(text))

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"`checkpoint` {str(self._folder)!r} {reason}. It was left as it is. "
            "Pass a new folder, or resume with the original arguments."
        )

    def _check(self, current: dict[str, Any]) -> str:
        """The stored run's id, if it is this run."""
        try:
            stored = json.loads((self._folder / MANIFEST).read_bytes())
            if stored["format"] != FORMAT:
                raise self._refusal("belongs to another program")
            if stored["version"] != VERSION:
                raise self._refusal(
                    f"has format version {stored['version']}, and this release reads {VERSION}; "
                    "upgrade numpyro_lincon to open it"
                )
            run_id = stored["id"]
            changed = [
                key for key, value in stored["run"].items() if current["run"].get(key) != value
            ]
            changed += [
                key
                for key in sorted({*stored["probes"], *current["probes"]} - set(changed))
                if not _close(stored["probes"].get(key), current["probes"].get(key))
            ]
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError, AttributeError) as error:
            raise self._refusal(f"has a damaged {MANIFEST}") from error
        if changed:
            raise self._refusal(f"holds a run that differs in {listing(changed)}")
        return run_id

    def _seal(self, name: str, arrays: Arrays) -> str:
        """Ties a chunk's content to its place in this run."""
        return f"{self._id}/{name}/{digest(arrays)}"

    def save(self, start: int, stop: int, arrays: Arrays) -> None:
        name = f"fits-{start:09d}-{stop:09d}.npz"
        content: dict[str, Any] = {**arrays, "seal": np.array(self._seal(name, arrays))}
        _write_atomically(self._folder / name, lambda file: np.savez(file, **content))

    def load(self) -> Iterator[tuple[int, int, Arrays]]:
        """The intact chunks. A damaged one is set aside, so that its fits are run again."""
        for path in sorted(self._folder.iterdir()):
            found = _CHUNK.fullmatch(path.name)
            arrays = self._read(path) if found else None
            if found and arrays is not None:
                yield int(found[1]), int(found[2]), arrays
            elif found:
                aside = path.replace(path.with_suffix(".damaged"))
                warnings.warn(
                    f"The checkpoint chunk {path.name} is damaged, so its fits are being redone. "
                    f"It is kept as {aside.name}.",
                    stacklevel=2,
                )

    def _read(self, path: Path) -> Arrays | None:
        with path.open("rb") as file:
            try:
                with np.load(file, allow_pickle=False) as archive:
                    arrays = dict(archive)
            except Exception:  # damage surfaces as almost any error of zipfile, zlib or NumPy
                return None
        seal = str(arrays.pop("seal", ""))
        return arrays if seal == self._seal(path.name, arrays) else None


def _close(stored: Any, current: Any) -> bool:
    """Equal up to the rounding of another machine or another version of JAX."""
    if stored is None or current is None or len(stored) != len(current):
        return False
    return bool(np.allclose(np.array(stored, float), np.array(current, float), 1e-4, 1e-4, True))
