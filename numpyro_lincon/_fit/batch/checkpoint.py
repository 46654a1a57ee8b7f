"""A folder of finished chunks that a later run can resume from. docs/batches.md has the format."""

from __future__ import annotations

import io
import json
import os
import re
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..._base.input import listing
from ..._base.types import Numeric
from .identity import Identity, digest, software

FORMAT = "numpyro_lincon.batch"
VERSION = 4
MANIFEST = "manifest.json"
_CHUNK = re.compile(r"fits-(\d+)-(\d+)\.npz")

Arrays = dict[str, np.ndarray]


def _write_atomically(
    path: Path, write: Callable[[IO[bytes]], object], replace: bool = True
) -> None:
    """Readers see all of the file or none. Without `replace`, an existing file stays."""
    while True:
        temporary = path.with_name(f".{uuid.uuid4().hex}.partial")
        try:
            with temporary.open("wb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            # Another writer that opens the folder clears temporary files, even one in use.
            with suppress(FileNotFoundError):
                temporary.replace(path) if replace else _publish_once(temporary, path)
                break
        finally:
            temporary.unlink(missing_ok=True)
    _sync(path.parent)


def _publish_once(temporary: Path, path: Path) -> None:
    try:
        os.link(temporary, path)
    except FileExistsError:
        pass
    except OSError:  # Some file systems have no hard links.
        if not path.exists():
            temporary.replace(path)


def _sync(folder: Path) -> None:
    """Make a rename survive a power cut. Windows and some network drives cannot."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class Checkpoint:
    """Opens `folder` for a run, or refuses and changes nothing.

    `identify` describes the run as a given version of the format does.
    """

    def __init__(self, folder: str | os.PathLike[str], identify: Callable[[int], Identity]) -> None:
        self._folder, self._identify = Path(folder), cache(identify)
        if not (self._folder / MANIFEST).exists():
            self._create()
        self._id = self._check()
        for leftover in self._folder.glob(".*.partial"):
            with suppress(OSError):
                leftover.unlink()

    def _create(self) -> None:
        names = {path.name for path in self._folder.glob("[!.]*")}
        if self._folder.is_file() or (names and not (self._folder / MANIFEST).exists()):
            raise self._refusal(f"is not empty and has no {MANIFEST}")
        identity = self._identify(VERSION)
        manifest = {
            "format": FORMAT,
            "version": VERSION,
            "id": uuid.uuid4().hex,
            "run": identity.settings,
            "probes": identity.fingerprints,
            "software": software(),
            "constants": identity.constants,
        }
        text = json.dumps(manifest, indent=1).encode()
        self._folder.mkdir(parents=True, exist_ok=True)
        # If two writers start together, the first manifest stands and the second is checked by it.
        _write_atomically(self._folder / MANIFEST, lambda file: file.write(text), replace=False)
        _sync(self._folder.parent)

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"`checkpoint` {str(self._folder)!r} {reason}. It was left as it is. "
            "Pass a new folder, or resume with the original arguments."
        )

    @contextmanager
    def _reading_manifest(self) -> Iterator[None]:
        try:
            yield
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError, AttributeError) as error:
            raise self._refusal(f"has a damaged {MANIFEST}") from error

    def _check(self) -> str:
        """The stored run's id, if it is this run."""
        with self._reading_manifest():
            stored = json.loads((self._folder / MANIFEST).read_bytes())
            if stored["format"] != FORMAT:
                raise self._refusal("belongs to another program")
            if stored["version"] not in range(1, VERSION + 1):
                raise self._refusal(
                    f"has format version {stored['version']}, and this release reads up to "
                    f"{VERSION}; upgrade numpyro_lincon to open it"
                )
        current = self._identify(stored["version"])
        with self._reading_manifest():
            changed, run_id = _differences(stored, current), stored["id"]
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
                aside = path.with_suffix(".damaged")
                with suppress(FileNotFoundError):
                    path.replace(aside)
                warnings.warn(
                    f"The checkpoint chunk {path.name} is damaged, so its fits are being redone. "
                    f"It is kept as {aside.name}.",
                    stacklevel=2,
                )

    def _read(self, path: Path) -> Arrays | None:
        try:
            content = io.BytesIO(path.read_bytes())
        except FileNotFoundError:  # Another writer has just set it aside.
            return None
        try:
            with np.load(content, allow_pickle=False) as archive:
                arrays = dict(archive)
        except Exception:  # Damage surfaces as almost any error of zipfile, zlib or NumPy.
            return None
        seal = str(arrays.pop("seal", ""))
        return arrays if seal == self._seal(path.name, arrays) else None


def _differences(stored: dict[str, Any], current: Identity) -> list[str]:
    settings = json.loads(json.dumps(current.settings))
    # Settings that a later release adds are not compared, but for those that make another run.
    expected = {"tag": None, "min_ess": None, **stored["run"]}
    changed = [key for key, value in expected.items() if settings.get(key) != value]
    for key in sorted({*stored["probes"], *current.fingerprints} - set(changed)):
        if not _close(stored["probes"].get(key), current.fingerprints.get(key), 1e-4, 1e-4):
            changed.append(key)
    if not changed and stored.get("software") == software():
        for key, numbers in stored["constants"].items():
            if not _close(numbers, current.constants.get(key), 1e-6, 0):
                changed.append(f"a number in {key}")
    return changed


def _close(stored: Numeric, current: Numeric, relative: float, absolute: float) -> bool:
    """Equal up to the rounding of another machine or another version of JAX."""
    if stored is None or current is None or len(stored) != len(current):
        return False
    first, second = np.array(stored, float), np.array(current, float)
    return bool(np.allclose(first, second, relative, absolute, equal_nan=True))
