"""A recording as a file: a ZIP archive of JSON and plain arrays of numbers. Reading it runs no code."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import lzma
import math
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from pysae_native.errors import InputError
from pysae_validation.bridge._values import ATOMIC, NA_INTEGER, RValue
from pysae_validation.script._calls import COMPAT_PACKAGES, CapturedCall, ListedCall, Recording, UsedFile
from pysae_validation.script.packages import ADAPTED_PACKAGES

FORMAT = "pysae-script-recording"
VERSION = 2
_TEXT_KINDS = ("formula", "symbol", "call", "function", "opaque")
_RECORDING_FIELDS = {
    "script": str,
    "script_sha256": str,
    "captured_at": str,
    "english_collation": bool,
    "failure": str,
}
_CALL_FIELDS = {
    "package": str,
    "name": str,
    "is_method": bool,
    "line": int,
    "seconds": float,
    "obstacle": str,
    "coded_formula": str,
    "file": str,
    "target": str,
    "formula_template": str,
}
_LISTED_FIELDS = {"title": str, "file": str, "line": int, "target": str, "count": int, "essential": bool}
# What version 2 added to the recording, and to each call.
_RECORDING_SINCE_2: dict[str, Any] = {"listed": [], "files": [], "outputs": {}}
_CALL_SINCE_2 = {"file": "", "target": "", "formula_template": "", "origins": {}, "formula_constants": {}}
# Other attributes, such as a lattice of model terms, play no part in a comparison.
_ATTRIBUTES = (
    "names",
    "class",
    "levels",
    "dim",
    "dimnames",
    "row.names",
    "tzone",
    "units",
    "parameters",
    "definition",
)


class _RecordingWriter:
    """Gathers values as JSON, and their numbers in one block of bytes. Each array is stored once."""

    def __init__(self) -> None:
        self.block = bytearray()
        self._starts: dict[bytes, int] = {}
        self._done: dict[int, tuple[RValue, dict[str, Any]]] = {}

    def raw(self, content: bytes) -> list[int]:
        key = hashlib.sha256(content).digest()
        if key not in self._starts:
            self._starts[key] = len(self.block)
            self.block += content
        return [self._starts[key], len(content)]

    def array(self, values: np.ndarray) -> list[int]:
        return self.raw(values.astype("<f8" if values.dtype.kind == "f" else "<i4").tobytes())

    def value(self, value: RValue) -> dict[str, Any]:
        if id(value) in self._done:
            return self._done[id(value)][1]
        contents = value.values
        if value.kind == "list":
            contents = [self.value(item) for item in contents]
        elif value.kind == "character":
            contents = self.raw(json.dumps(contents.tolist()).encode())
        elif value.kind in ATOMIC:
            contents = self.array(contents)
        kept = {name: self.value(value.attributes[name]) for name in _ATTRIBUTES if name in value.attributes}
        stored = {"kind": value.kind, "values": contents} | ({"attributes": kept} if kept else {})
        self._done[id(value)] = value, stored
        return stored


def sha256(value: RValue) -> str:
    """A hash of a value's contents, types, names and levels."""
    writer = _RecordingWriter()
    return hashlib.sha256(json.dumps(writer.value(value)).encode() + writer.block).hexdigest()


def save(recording: Recording, path: Path) -> None:
    writer = _RecordingWriter()
    calls = [
        {name: getattr(call, name) for name in _CALL_FIELDS}
        | {
            "arguments": [[name, writer.value(value)] for name, value in call.arguments],
            "variables": call.variables,
            "origins": call.origins,
            "formula_constants": {name: repr(value) for name, value in call.formula_constants.items()},
            "state_before": writer.array(call.state_before),
            "state_after": writer.array(call.state_after),
            "result": writer.value(call.result),
            "callbacks": {name: writer.array(table) for name, table in call.callbacks.items()},
        }
        for call in recording.calls
    ]
    index = {"format": FORMAT, "version": VERSION} | {
        name: getattr(recording, name) for name in _RECORDING_FIELDS
    }
    index |= {"versions": recording.versions, "gaps": recording.gaps, "calls": calls}
    index["confirmed"] = recording.confirmed
    index["listed"] = [dataclasses.asdict(call) for call in recording.listed]
    index["files"] = [dataclasses.asdict(file) for file in recording.files]
    index["outputs"] = {name: writer.value(table) for name, table in recording.outputs.items()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("index.json", json.dumps(index))
        archive.writestr("arrays.bin", writer.block)


def load(path: str | os.PathLike[str]) -> Recording:
    try:
        with zipfile.ZipFile(path) as archive:
            index = json.loads(archive.read("index.json"))
            _check(index["format"] == FORMAT, "it is another kind of file")
            _check(
                index["version"] in (1, VERSION),
                f"it has format version {index['version']!r}, and this release reads 1 to {VERSION}",
            )
            reader = _Reader(archive.read("arrays.bin"))
        if index["version"] == 1:
            index |= _RECORDING_SINCE_2 | {"calls": [call | _CALL_SINCE_2 for call in index["calls"]]}
        return Recording(
            **{name: _typed(index[name], kind) for name, kind in _RECORDING_FIELDS.items()},
            versions=_texts(index["versions"]),
            gaps=[_typed(gap, str) for gap in _typed(index["gaps"], list)],
            confirmed=tuple(_typed(number, int) for number in _typed(index["confirmed"], list)),
            calls=[
                reader.call(number, stored) for number, stored in enumerate(_typed(index["calls"], list), 1)
            ],
            listed=[
                ListedCall(**{name: _typed(stored[name], kind) for name, kind in _LISTED_FIELDS.items()})
                for stored in index["listed"]
            ],
            files=[UsedFile(**_texts(stored)) for stored in index["files"]],
            outputs={_typed(name, str): reader.value(table) for name, table in index["outputs"].items()},
        )
    except (
        *(OSError, EOFError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, RuntimeError, MemoryError),
        *(ValueError, LookupError, TypeError, AttributeError, ArithmeticError),
    ) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"Cannot read the recording '{os.fspath(path)}': {cause}. "
            "Give the recording.zip that `pysae-validate script` wrote, or capture the script again."
        ) from error


def _check(holds: bool, problem: str) -> None:
    if not holds:
        raise ValueError(problem)


def _typed(value: Any, kind: Any) -> Any:
    _check(
        type(value) is kind and (kind is not float or math.isfinite(value)), f"a field is no {kind.__name__}"
    )
    if kind is str:
        value.encode()  # Refuses lone surrogates, which no report could hold.
    return value


def _texts(mapping: Any) -> dict[str, str]:
    return {_typed(key, str): _typed(value, str) for key, value in mapping.items()}


class _Reader:
    def __init__(self, block: bytes) -> None:
        self.block = memoryview(block)
        self._texts: dict[tuple[int, int], np.ndarray] = {}

    def raw(self, place: Any) -> memoryview:
        start, size = (_typed(number, int) for number in place)
        _check(0 <= start <= start + size <= len(self.block), "an array lies outside the file")
        return self.block[start : start + size]

    def texts(self, place: Any) -> np.ndarray:
        if tuple(place) not in self._texts:
            texts = _typed(json.loads(bytes(self.raw(place))), list)
            for text in set(texts) - {None}:
                _typed(text, str)
            self._texts[tuple(place)] = np.array(texts, dtype=object)
        return self._texts[tuple(place)]

    def value(self, stored: Any, earlier_calls: int = 0) -> RValue:
        kind, contents = stored["kind"], stored["values"]
        if kind == "list":
            contents = [self.value(item, earlier_calls) for item in _typed(contents, list)]
        elif kind == "character":
            contents = self.texts(contents)
        elif kind in ATOMIC:
            contents = np.frombuffer(self.raw(contents), "<f8" if kind == "double" else "<i4")
        elif kind == "result":
            _check(1 <= _typed(contents, int) <= earlier_calls, "a call takes the result of a later one")
        else:
            _check(kind == "null" or kind in _TEXT_KINDS, "a value is of an unknown kind")
            _typed(contents, type(None) if kind == "null" else str)
        attributes = {
            name: self.value(item, earlier_calls) for name, item in stored.get("attributes", {}).items()
        }
        return _consistent(RValue(kind, contents, attributes))

    def call(self, number: int, stored: Any) -> CapturedCall:
        fields = {name: _typed(stored[name], kind) for name, kind in _CALL_FIELDS.items()}
        _check(fields["package"] in (*COMPAT_PACKAGES, *ADAPTED_PACKAGES), "a call is to an unknown package")
        return CapturedCall(
            number=number,
            **fields,
            arguments=[
                (_typed(name, str), self.value(value, number - 1)) for name, value in stored["arguments"]
            ],
            variables=_texts(stored["variables"]),
            origins=_texts(stored["origins"]),
            formula_constants={
                name: float(text) for name, text in _texts(stored["formula_constants"]).items()
            },
            state_before=np.frombuffer(self.raw(stored["state_before"]), "<i4"),
            state_after=np.frombuffer(self.raw(stored["state_after"]), "<i4"),
            result=self.value(stored["result"]),
            callbacks={
                _typed(name, str): np.frombuffer(self.raw(place), "<f8").reshape(-1, 4)
                for name, place in stored["callbacks"].items()
            },
        )


def _consistent(value: RValue) -> RValue:
    """Check what R itself guarantees about attributes."""
    problem = "a value does not fit its attributes"
    size = len(value.values) if value.kind in (*ATOMIC, "list") else 0
    for name, item in value.attributes.items():
        kinds = {"dim": ["integer"], "dimnames": ["list"], "row.names": ["integer", "character"]}
        kinds["definition"] = ["list"]
        _check(name in _ATTRIBUTES and item.kind in kinds.get(name, ["character"]), problem)
    _check("names" not in value.attributes or len(value.names) == size, problem)
    if "dim" in value.attributes:
        _check(math.prod(value.attribute("dim")) == size and min(value.attribute("dim")) >= 0, problem)
    if "dimnames" in value.attributes:
        for names, extent in zip(value.attributes["dimnames"].values, value.attribute("dim"), strict=True):
            _check(
                names.kind == "null" or (names.kind == "character" and len(names.values) == extent), problem
            )
    if value.inherits("factor"):
        codes = value.values[value.values != NA_INTEGER]
        _check(
            value.kind == "integer" and ((codes >= 1) & (codes <= len(value.attribute("levels")))).all(),
            problem,
        )
    _check(value.kind == "list" or not value.inherits("data.frame"), problem)
    return value
