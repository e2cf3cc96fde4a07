"""The saved state of a map's replicates, as NumPy archives of plain arrays.

Each batch of replicates has a file of its own. One more file holds the running sums and names the batches;
it is replaced whole after each, so a run may be stopped at any moment.
"""

from __future__ import annotations

import hashlib
import json
import os
import tempfile
import types
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pysae_bridge._errors import InputError
from pysae_bridge.files._atomic import atomic_write
from pysae_native.census.blocks import Block
from pysae_native.census.predictor import Replicated
from pysae_native.replicates.loop import Batch
from pysae_native.replicates.tally import Tally

#: Raise this whenever the file changes, or a seed comes to give other draws. Version 1 kept no replicates.
VERSION = 2
FILE_NAME = "bootstrap.npz"
_FORMAT = "pysae-bridge checkpoint"
_SUMS = ("count", "total", "squares")
_STATE = "state."
_UNREADABLE = (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, NotImplementedError)


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """`inputs` describes the run by name: its options, and digests of its model and its census."""

    seed: int
    inputs: Mapping[str, Any]
    replicated: Replicated
    state: Mapping[str, np.ndarray]  # the predictor's own
    batches: Sequence[str]  # a digest of each file of replicates

    def save(self, folder: str | os.PathLike[str]) -> None:
        header = {"format": _FORMAT, "version": VERSION, "seed": self.seed, "inputs": self.inputs}
        header |= {"done": self.replicated.done, "failed": self.replicated.failed, "batches": self.batches}
        state = {_STATE + name: values for name, values in self.state.items()}
        _write(_path(folder), header=np.array(json.dumps(header)), **vars(self.replicated.tally), **state)

    def load_batches(self, folder: str | os.PathLike[str]) -> Iterator[Batch]:
        """The replicates that were kept, in order."""
        for number, expected in enumerate(self.batches):
            with _reading(_batch_path(folder, number), folder) as archive:
                batch = Batch(archive["estimate"], archive["truth"])
                if digest(batch.estimate, batch.truth) != expected:
                    raise ValueError("these are the replicates of another run")
            yield batch

    def require_inputs(
        self, inputs: Mapping[str, Any], shape: tuple[int, ...], folder: str | os.PathLike[str]
    ) -> None:
        """Refuse to go on with inputs other than those saved."""
        others = [
            name for name, value in json.loads(json.dumps(inputs)).items() if self.inputs.get(name) != value
        ]
        if others:
            raise InputError(
                f"The checkpoint in '{folder}' is from a run with other inputs: {', '.join(others)}. "
                f"Restore those inputs to resume it; to start afresh, delete {FILE_NAME} or name another "
                "folder."
            )
        if (
            self.replicated.tally.count.shape != (2, *shape)
            or not 0 <= self.replicated.failed <= self.replicated.done <= inputs["replicates"]
        ):
            raise _damaged(_path(folder), folder)


def load_checkpoint(folder: str | os.PathLike[str]) -> Checkpoint | None:
    """The checkpoint in a folder, if it has one. The folder is made and tried before any work."""
    path = _path(folder)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(
            f"checkpoint='{folder}' cannot be used as a folder: {error.strerror}. Name another."
        ) from error
    if not path.exists():
        return None
    with _reading(path, folder) as archive:
        header = json.loads(archive["header"].item())
        if header["format"] != _FORMAT or header["version"] not in range(1, VERSION + 1):
            raise InputError(
                f"The checkpoint '{path}' has format version {header['version']}, and this release reads "
                f"versions 1 to {VERSION}. Finish the run with the release that began it, or delete the file."
            )
        tally = Tally(*np.array([archive[name] for name in _SUMS], dtype=float))
        done, failed = int(header["done"]), int(header["failed"])
        return Checkpoint(
            int(header["seed"]),
            dict(header["inputs"]),
            Replicated(done - failed, failed, tally),
            {name.removeprefix(_STATE): archive[name] for name in archive if name.startswith(_STATE)},
            list(header["batches"]) if header["version"] > 1 else [],
        )


def save_batch(folder: str | os.PathLike[str], number: int, batch: Batch) -> str:
    """Write a batch of replicates, and give the digest by which the next checkpoint names it."""
    _write(_batch_path(folder, number), estimate=batch.estimate, truth=batch.truth)
    return digest(batch.estimate, batch.truth)


def _write(path: Path, **arrays: Any) -> None:
    with atomic_write(path, private=True) as temporary, open(temporary, "wb") as file:
        np.savez(file, **arrays)


@contextmanager
def _reading(path: Path, folder: str | os.PathLike[str]) -> Iterator[Any]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            yield archive
    except InputError:
        raise
    except _UNREADABLE as error:
        raise _damaged(path, folder) from error


def _damaged(path: Path, folder: str | os.PathLike[str]) -> InputError:
    return InputError(
        f"The checkpoint's file '{path}' is damaged or missing. Delete '{_path(folder)}' to start afresh."
    )


def digest(*parts: Any) -> str:
    """A digest of arrays and of plain values."""
    found = hashlib.sha256()
    for part in parts:
        found.update(
            np.ascontiguousarray(part).tobytes() if isinstance(part, np.ndarray) else repr(part).encode()
        )
    return found.hexdigest()[:32]


def block_digest(block: Block, _: None) -> str:
    outline, extras, records = block.outline, block.fields.extras, block.records
    if "row" in extras:
        records = np.delete(records, extras.index("row") - len(extras), axis=0)
    return digest(records, block.starts, outline.cell_key, outline.groups[outline.cell_groups])


def function_digest(function: Any) -> str:
    """A digest of a function's code. What it reads from outside shows in the point estimates instead."""

    def code_parts(code: types.CodeType) -> list[Any]:
        constants = [
            code_parts(item) if isinstance(item, types.CodeType) else item
            for item in code.co_consts
            if not isinstance(item, frozenset)
        ]
        return [code.co_code, code.co_names, constants]

    code = getattr(function, "__code__", None)
    return digest(code_parts(code) if code else getattr(function, "__name__", type(function).__name__))


def _path(folder: str | os.PathLike[str]) -> Path:
    return Path(folder).expanduser() / FILE_NAME


def _batch_path(folder: str | os.PathLike[str], number: int) -> Path:
    return _path(folder).with_name(f"replicates-{number:04d}.npz")
