"""R's answer to a case, kept as one small JSON file."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pysae_bridge.files._atomic import atomic_write
from pysae_native.errors import InputError
from pysae_validation.bridge._values import RValue

FORMAT = "pysae-case-recording"
VERSION = 1
FOLDER = Path(__file__).parent.parent / "recordings"


@dataclass(frozen=True)
class Fingerprint:
    """Identifies what R was asked, so that an answer is never matched with another question.

    A hash covers the code, the names, the texts and the integers. Floats may differ in their last bit between
    platforms, so each vector of them is reduced to a weighted sum that is compared with a tolerance.
    """

    digest: str
    sums: list[float]

    @classmethod
    def of(cls, code: str, inputs: Mapping[str, RValue]) -> Fingerprint:
        digest, sums = hashlib.sha256(" ".join(code.split()).encode()), []
        for name, value in (part for item in inputs.items() for part in _parts(*item)):
            exact = value.values
            if value.kind == "double":
                finite = np.isfinite(value.values)
                kept = value.values[finite]
                weights = 2 + np.sin(np.arange(len(kept)))
                sums.append(float(weights @ (np.abs(kept) + kept / 2)))
                exact = finite
            contents = exact.tolist() if isinstance(exact, np.ndarray) else None
            digest.update(json.dumps([name, value.kind, contents]).encode())
        return cls(digest.hexdigest()[:32], sums)

    def matches(self, other: Fingerprint) -> bool:
        same_shape = self.digest == other.digest and len(self.sums) == len(other.sums)
        return same_shape and np.allclose(self.sums, other.sums, rtol=1e-10, atol=0)


def _parts(name: str, value: RValue) -> Iterator[tuple[str, RValue]]:
    yield name, value
    for key, item in value.items() if value.kind == "list" else ():
        yield from _parts(key, item)
    for key in ("levels", "dim"):
        if key in value.attributes:
            yield key, value.attributes[key]


@dataclass(frozen=True, eq=False)
class Answer:
    """R's quantities by path, as `r_entries` gives them, and the versions that computed them."""

    quantities: dict[str, np.ndarray]
    versions: dict[str, str]
    fingerprint: Fingerprint


def save(answer: Answer, path: Path) -> None:
    head = {
        "format": FORMAT,
        "version": VERSION,
        "versions": answer.versions,
        "inputs": {
            "digest": answer.fingerprint.digest,
            "sums": [float(f"{s:.12g}") for s in answer.fingerprint.sums],
        },
    }
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in head.items()]
    quantities = ",\n".join(
        f" {json.dumps(name)}: {json.dumps(_stored(entries), separators=(',', ':'), allow_nan=False)}"
        for name, entries in answer.quantities.items()
    )
    with atomic_write(path) as temporary:
        temporary.write_text(
            "{\n" + ",\n".join(lines) + f',\n"quantities": {{\n{quantities}\n}}}}\n', "utf-8"
        )


def _stored(entries: np.ndarray) -> dict[str, list]:
    if entries.dtype == object:
        return {"labels": entries.tolist()}
    return {
        "numbers": [x if math.isfinite(x) else None if math.isnan(x) else str(x) for x in entries.tolist()]
    }


def load(path: Path) -> Answer:
    try:
        stored = json.loads(path.read_text("utf-8"))
        if (stored["format"], stored["version"]) != (FORMAT, VERSION):
            raise ValueError(f"it is not version {VERSION} of {FORMAT}")
        quantities = {
            name: np.array(item["labels"], dtype=object)
            if "labels" in item
            else np.array(item["numbers"], float)
            for name, item in stored["quantities"].items()
        }
        if any(entries.ndim != 1 for entries in quantities.values()):
            raise ValueError("a quantity is not a flat list")
        fingerprint = Fingerprint(stored["inputs"]["digest"], [float(s) for s in stored["inputs"]["sums"]])
        return Answer(quantities, dict(stored["versions"]), fingerprint)
    except (
        OSError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        raise InputError(
            f"The recording {path.name} cannot be read: {error}. Record the case again."
        ) from error
