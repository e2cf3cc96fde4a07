"""Batches give the table that the whole file gives, and a folder loses no rows."""

import gzip
import pickle
import tempfile

import numpy as np
import polars as pl
import pytest

import pysae_bridge as sb
from pysae_bridge.census._source import open_census
from pysae_bridge.files import _read

pytestmark = pytest.mark.filterwarnings("error::pysae_native.errors.SaeWarning")


@pytest.fixture
def in_batches(monkeypatch):
    """Treat every file as large, with batches of a few dozen rows."""
    for name, size in {"LARGE_FILE": 0, "BATCH_BYTES": 1000, "BATCH_CELLS": 200}.items():
        monkeypatch.setattr(_read, name, size)
    return lambda path, **options: _read.scan_with(_read.table_file(path, **options))[0].collect()


@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-16", "\r\n"), ("cp1252", "\r")])
def test_types_suit_the_whole_file(in_batches, text_file, encoding, end):
    rows = [
        f"{i:0{1 if i < 150 else 5}};{i if i != 120 else '0,5'};{'' if i < 90 else i};"
        f'"é;{end * (i % 7 == 0)}{i}"'
        for i in range(1, 200)
    ]
    path = text_file(end.join(["Title", "", "code;y;late;name", *rows, ""]), encoding=encoding)
    for options in ({}, {"columns": ["late"], "skip_rows": [1, 12]}):
        found, whole = in_batches(path, **options), sb.read_table(path, **options)
        assert (found.schema, found.rows()) == (whole.schema, whole.rows())
    assert in_batches(path).dtypes == [pl.String, pl.Float64, pl.Int64, pl.String]


@pytest.mark.parametrize("order", [1, -1])
def test_long_codes_beside_fractions_keep_their_digits(in_batches, text_file, order):
    cells = ([str(10**19 + i) for i in range(100)] + ["0.12345"] * 100)[::order]
    path = text_file("id,code\n" + "".join(f"a,{cell}\n" for cell in cells))
    assert sb.read_table(path)["code"].to_list() == in_batches(path)["code"].to_list() == cells


def test_faults_deep_in_a_file_name_their_line(in_batches, text_file):
    rows = "".join(f"a{i},{i}\n" for i in range(400))
    with pytest.raises(sb.InputError, match="line 402 has 3 cell"):
        in_batches(text_file(f"id,y\n{rows}b,1,2\n{rows}"))
    with pytest.raises(sb.InputError, match="quotation mark in line 402"):
        in_batches(text_file(f'id,y\n{rows}"b,1\n"c,2\n{rows}'), columns=["y"])
    with pytest.raises(sb.InputError, match="decimal"):
        in_batches(text_file(f'id,y\nb,1.234\n{rows}c,"0,5"\n'))
    with pytest.warns(sb.DataWarning, match="'many' in data row 401"):
        assert in_batches(text_file(f"id,y\n{rows}b,many\n{rows}"))["y"].dtype == pl.String
    with pytest.warns(sb.DataWarning, match="taken for a note"):
        assert in_batches(text_file(f"id,y\n{rows}Source: us\nand others\n")).height == 400


def test_labels_suit_the_whole_file(in_batches, labelled):
    labels = {1: "a", 2: "b"}
    path = labelled({"all": [1, 2] * 150, "most": [1] * 299 + [3]}, {"all": labels, "most": labels})
    with pytest.warns(sb.DataWarning, match="Only some values of column 'most'"):
        found = in_batches(path)
    assert (found["all"].to_list(), found["most"].to_list()) == (["a", "b"] * 150, [1] * 299 + [3])


def test_a_census_in_batches_gives_the_same_map(in_batches, labelled, tmp_path, monkeypatch):
    census = pl.DataFrame({"area": np.arange(600) % 6, "x": np.sin(np.arange(600)), "unused": "1,234"})
    survey = census[:90].with_columns(y=9 + pl.col("x") + pl.col("area") + np.cos(3.0 * np.arange(90)))
    model = sb.nested_error("y ~ x", survey, domain="area")
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(census.write_csv().encode()))
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    expected = model.predict(census, indicators="mean", replicates=0).estimates["estimate"].to_list()
    for path in (tmp_path / "t.csv.gz", labelled(census.to_pandas())):
        found = model.predict(path, indicators="mean", replicates=0).estimates["estimate"].to_list()
        assert found == pytest.approx(expected, rel=1e-12)
    source = open_census(tmp_path / "t.csv.gz", {"domain": ["area"]})
    assert list(scratch.iterdir()) == []
    # A worker of a cluster cannot open the converted file, so it gets its rows.
    assert pickle.loads(pickle.dumps(source.within(pl.Series("area", [1])))).table.height == 100


def part(folder, name, **columns):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    pl.DataFrame(columns).write_parquet(folder / name)


def test_every_file_of_a_folder_is_read_or_named(tmp_path):
    folder = tmp_path / "census"
    for y, name in enumerate(["a.parquet", "b.parquet.gzip", "c_0", "../disk/d.parquet"]):
        part(folder, name, y=[y])
    (folder / "linked").symlink_to(tmp_path / "disk")
    (folder / "_SUCCESS").touch()
    assert sb.read_table(folder)["y"].to_list() == [0, 1, 2, 3]
    part(folder, "_temporary/e.parquet", y=[9])
    part(folder, "a.parquet.bak", y=[9])
    (folder / "f.csv").write_text("y\n9\n")
    with pytest.warns(sb.DataWarning, match="'_temporary/e.parquet', 'a.parquet.bak', 'f.csv'"):
        assert sb.read_table(folder).height == 4
    (folder / "twice").symlink_to(tmp_path / "disk")
    with pytest.raises(sb.InputError, match="again, through a link"):
        sb.read_table(folder)
    (tmp_path / "disk").rename(tmp_path / "gone")
    with pytest.raises(sb.InputError, match="leads nowhere"):
        sb.read_table(folder)


def test_the_keys_of_a_folder_keep_their_types(tmp_path):
    part(tmp_path, "region=7/urban=true/size=1.0/0.parquet", y=[1], unused=[1])
    part(
        tmp_path,
        "region=__HIVE_DEFAULT_PARTITION__/urban=False/size=2.0/0.parquet",
        y=[2],
        unused=["a"],
        more=[1],
    )
    table = sb.read_table(tmp_path, columns=["y", "region", "urban", "size"])
    assert table.rows() == [(1, 7, True, 1.0), (2, None, False, 2.0)]
    assert table.dtypes == [pl.Int64, pl.Int64, pl.Boolean, pl.Float64]
