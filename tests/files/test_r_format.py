"""R's own files in each of their forms, and damaged copies of the binary formats."""

import contextlib
import gzip
import io
import warnings
import zipfile

import numpy as np
import pyarrow as pa
import pytest

import pysae_bridge as sb
from tests.files.test_formats import SAMPLES

EXPECTED = {
    "whole": ["100000", "7", None],
    "real": ["1200000", "0.1", None],
    "sorted": [1, 2, 3],
    "town": ["Bogotá", "Mödling", None],
    "twin_1": [1, 2, 3],
    "twin_2": [0.5, None, -np.inf],
}


@pytest.mark.parametrize("name", ["forms.rds", "forms-ascii.rds", "forms-native.rds", "workspace.rda"])
def test_each_form_gives_the_same_table(name):
    assert sb.read_table(SAMPLES / name, columns=list(EXPECTED)).to_dict(as_series=False) == EXPECTED


def test_a_list_column_is_refused_only_if_it_is_used():
    with pytest.raises(sb.InputError, match="'nested' is a list"):
        sb.read_table(SAMPLES / "forms.rds", columns=["nested"])
    assert sb.direct("sorted", SAMPLES / "forms.rds").estimates["estimate"][0] == 2


def test_zstd(tmp_path):
    (tmp_path / "t.rds").write_bytes(pa.compress((SAMPLES / "forms.rds").read_bytes(), "zstd", asbytes=True))
    assert sb.read_table(tmp_path / "t.rds", columns=list(EXPECTED)).to_dict(as_series=False) == EXPECTED


def originals():
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("t.csv", "a,b\n1,2\n")
    unpacked = {
        name: gzip.decompress((SAMPLES / name).read_bytes())
        for name in ("areas.rds", "weights.rds", "workspace.rda", "forms-ascii.rds")
    }
    return unpacked | {
        "forms.rds": (SAMPLES / "forms.rds").read_bytes(),
        "t.zip": packed.getvalue(),
        "t.zst": pa.compress(b"a,b\n1,2\n", "zstd", asbytes=True),
        "t.gwt": b"0 3 areas code\n1 2 1\n2 1 0.5\n2 3 0.5\n3 2 1\n",
    }


def damaged(original, rng):
    data = bytearray(original)
    for position in rng.integers(len(data), size=rng.integers(1, 4)):
        data[position] = rng.choice([0, 1, 9, 10, 13, 16, 19, 32, 48, 238, 254, 255, rng.integers(256)])
    return data[: rng.integers(len(data))] if rng.random() < 0.1 else data


@pytest.mark.parametrize("name", originals())
def test_damage_raises_only_input_errors(name, tmp_path, copies=120):
    rng, path, original = np.random.default_rng(1), tmp_path / name, originals()[name]
    columns = list(EXPECTED) if name.startswith(("forms", "workspace")) else None
    for _ in range(copies):
        path.write_bytes(damaged(original, rng))
        with warnings.catch_warnings(), contextlib.suppress(sb.InputError):
            warnings.simplefilter("ignore", sb.DataWarning)
            sb.read_neighbours(path) if name == "t.gwt" else sb.read_table(path, columns=columns)
