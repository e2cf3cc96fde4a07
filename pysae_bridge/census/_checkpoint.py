"""The saved state of a bootstrap: one NumPy archive of plain arrays, replaced whole after each batch."""

from __future__ import annotations

import hashlib
import json
import os
import types
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pysae_bridge._errors import InputError
from pysae_bridge.files._atomic import atomic_write
from pysae_native.census.blocks import Block
from pysae_native.census.estimators import Bootstrapped
from pysae_native.census.intervals import Tally

#: Raise this whenever the file changes, or a seed comes to give other draws.
VERSION = 1
FILE_NAME = "bootstrap.npz"
_FORMAT = "pysae-bridge checkpoint"


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """`inputs` describes the run by name: its options, and digests of its model and its census."""

    seed: int
    inputs: Mapping[str, Any]
    state: Bootstrapped

    def save(self, folder: str | os.PathLike[str]) -> None:
        header = {"format": _FORMAT, "version": VERSION, "seed": self.seed, "inputs": self.inputs}
        header |= {"done": self.state.done, "failed": self.state.failed}
        with atomic_write(_path(folder)) as temporary, open(temporary, "wb") as file:
            np.savez(file, header=np.array(json.dumps(header)), **vars(self.state.tally))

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
            self.state.tally.count.shape != (2, *shape)
            or not 0 <= self.state.failed <= self.state.done <= inputs["replicates"]
        ):
            raise _damaged(_path(folder))


def load_checkpoint(folder: str | os.PathLike[str]) -> Checkpoint | None:
    """The checkpoint in a folder, if it has one. The folder is made if need be."""
    path = _path(folder)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"checkpoint='{folder}' cannot be used as a folder: {error.strerror}. Name another."
        ) from error
    if not path.exists():
        return None
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].item())
            if header["format"] != _FORMAT or header["version"] != VERSION:
                raise InputError(
                    f"The checkpoint '{path}' has format version {header['version']}, and this release reads "
                    f"version {VERSION}. Finish the run with the release that began it, or delete the file."
                )
            tally = Tally(*np.array([archive[name] for name in ("count", "total", "squares")], dtype=float))
        state = Bootstrapped(int(header["done"]), int(header["failed"]), tally)
        return Checkpoint(int(header["seed"]), dict(header["inputs"]), state)
    except InputError:
        raise
    except (
        OSError,
        ValueError,
        LookupError,
        TypeError,
        EOFError,
        zipfile.BadZipFile,
        NotImplementedError,
    ) as error:
        raise _damaged(path) from error


def _damaged(path: Path) -> InputError:
    return InputError(f"The checkpoint '{path}' is damaged. Delete it to start afresh.")


def digest(*parts: Any) -> str:
    """A digest of arrays and of plain values."""
    found = hashlib.sha256()
    for part in parts:
        found.update(
            np.ascontiguousarray(part).tobytes() if isinstance(part, np.ndarray) else repr(part).encode()
        )
    return found.hexdigest()[:32]


def block_digest(block: Block, _: None) -> str:
    outline = block.outline
    return digest(block.records, block.starts, outline.cell_key, outline.groups[outline.cell_groups])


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
