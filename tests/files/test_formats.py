"""Excel, Parquet, R, Stata, SPSS and SAS keep labels, level order and missing values."""

import datetime
import math
import sys
from pathlib import Path

import pandas as pd
import polars as pl
import pytest
import xlsxwriter

import pysae_bridge as sb
from pysae_bridge.files._read import scan_with, table_file

SAMPLES = Path(__file__).with_name("samples")
pytestmark = pytest.mark.filterwarnings("error::pysae_native.errors.SaeWarning")


def workbook(path, **sheets):
    with xlsxwriter.Workbook(path, {"default_date_format": "yyyy-mm-dd"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for i, row in enumerate(rows):
                sheet.write_row(i, 0, row)
    return path


def test_excel_keeps_every_digit_of_a_mixed_column(tmp_path):
    day = datetime.date(2020, 2, 29)
    rows = [("007", 1.23456789012345e-12, day), (12, "NA", day), ("1.10", 1 / 3, None)]
    table = sb.read_table(workbook(tmp_path / "a.xlsx", data=[("code", "y", "day"), *rows]))
    assert table.rows() == [("007", 1.23456789012345e-12, day), ("12", None, day), ("1.10", 1 / 3, None)]


def test_excel_sheets_and_skipped_rows(tmp_path):
    path = workbook(tmp_path / "a.xlsx", y2019=[("a", "b"), (1, 2)], y2020=[("a", "b"), ("km", "kg"), (3, 4)])
    with pytest.warns(sb.DataWarning, match="only 'y2019' was read"):
        assert sb.read_table(path).rows() == [(1, 2)]
    assert sb.read_table(path, sheet="y2020", skip_rows=[2]).rows() == [(3, 4)]
    with pytest.raises(sb.InputError, match="y2019"):
        sb.read_table(path, sheet="2021")


def test_excel_errors_are_missing_with_a_warning(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["area", "A", "B"])
        sheet.write_column(0, 1, ["y", 1.5])
        sheet.write_formula(2, 1, "=1/0", None, "#DIV/0!")
    with pytest.warns(sb.DataWarning, match="first in row 3"):
        assert sb.read_table(tmp_path / "a.xlsx")["y"].to_list() == [1.5, None]


def test_parquet_from_pandas_keeps_the_level_order(tmp_path):
    levels = ["low", "mid", "high"]
    frame = pd.DataFrame({"g": pd.Categorical(["high", None, "low", "mid"], levels), "y": range(4)})
    frame.to_parquet(tmp_path / "a[1].parquet", row_group_size=2)
    column = sb.read_table(tmp_path / "a[1].parquet", columns=["g"])["g"]
    assert column.dtype == pl.Enum(levels)
    assert column.to_list() == ["high", None, "low", "mid"]


def test_parquet_folder_keeps_codes_and_order(tmp_path):
    for code, part in [("007", 2), ("007", 10), ("012", 1)]:
        folder = tmp_path / "year=2020" / f"code={code}"
        folder.mkdir(parents=True, exist_ok=True)
        pl.DataFrame({"y": [part]}).write_parquet(folder / f"part-{part}.parquet")
    (tmp_path / "_SUCCESS").touch()
    expected = [(2, 2020, "007"), (10, 2020, "007"), (1, 2020, "012")]
    assert sb.read_table(tmp_path).rows() == scan_with(table_file(tmp_path))[0].collect().rows() == expected


@pytest.mark.parametrize(("name", "sheet"), [("areas.rds", None), ("both.rda", "areas")])
def test_files_saved_by_r(name, sheet):
    table = sb.read_table(SAMPLES / name, sheet=sheet)
    assert table.drop("y", "day").to_dict(as_series=False) == {
        "code": ["007", "NA", None, "é"],
        "level": ["low", "high", None, "mid"],
        "rank": ["b", "a", "b", "a"],
        "count": [1, None, 3, 4],
        "position": [1, 2, 3, 4],
        "urban": [True, None, False, True],
        "tenure": ["owns", "rents", None, None],
    }
    assert table["level"].dtype == pl.Enum(["low", "mid", "high", "unused"])
    assert table["rank"].dtype == pl.Enum(["b", "a"])
    assert (table["y"][1], math.isnan(table["y"][2]), table["y"][3]) == (None, True, 1 / 3)
    assert table["day"][1:3].to_list() == [None, datetime.date(1960, 2, 29)]


@pytest.mark.parametrize(("name", "message"), [("both.rda", "sheet='"), ("list.rds", "neither a data frame")])
def test_r_files_without_one_table(name, message):
    with pytest.raises(sb.InputError, match=message):
        sb.read_table(SAMPLES / name)


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels(suffix, tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    path = tmp_path / f"a.{suffix}"
    frame = pd.DataFrame(
        {"school": [3, 1, None], "town": [1, 2, 1], "age": [30, 99, 41], "code": ["007", "", "é"]}
    )
    labels = {
        "school": {3: "high", 1: "low", 2: "mid"},
        "town": {1: "Bury", 2: "Bury"},
        "age": {99: "refused"},
    }
    getattr(pyreadstat, f"write_{suffix}")(frame, str(path), variable_value_labels=labels)
    with pytest.warns(sb.DataWarning, match="'age'.*99.*refused"):
        table = sb.read_table(path)
    assert table["school"].dtype == pl.Enum(["low", "mid", "high"])
    assert table.rows() == [
        ("high", "Bury (1)", 30, "007"),
        ("low", "Bury (2)", 99, None),
        (None, "Bury (1)", 41, "é"),
    ]
    assert sb.read_table(path, value_labels=False)["school"].to_list() == [3, 1, None]


def test_a_sas_data_set_and_its_catalogue():
    pytest.importorskip("pyreadstat")
    table = sb.read_table(SAMPLES / "areas.sas7bdat")
    assert table["school"].dtype == pl.Enum(["low", "mid", "high"])
    # The second y is the special missing value .A.
    assert table.rows() == [("007", "high", 1 / 3), (None, "low", None), ("é", None, -2.5)]


def test_declared_missing_values(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    pyreadstat.write_sav(
        pd.DataFrame({"y": [1.5, -99]}), str(tmp_path / "a.sav"), missing_ranges={"y": [-99]}
    )
    stata = pd.DataFrame({"y": [1.5, "a"]})
    pyreadstat.write_dta(stata, str(tmp_path / "a.dta"), missing_user_values={"y": ["a"]})
    for name in ("a.sav", "a.dta"):
        assert sb.read_table(tmp_path / name)["y"].to_list() == [1.5, None]


@pytest.mark.parametrize("suffix", ["parquet", "rds", "rda", "dta", "sav", "sas7bdat", "xpt", "xlsx"])
def test_damaged_and_missing_files(suffix, tmp_path):
    path = tmp_path / f"a.{suffix}"
    with pytest.raises(sb.InputError, match="does not exist"):
        sb.read_table(path)
    path.write_bytes(b"PK\x03\x04" + bytes(range(200)))
    with pytest.raises(sb.InputError):
        sb.read_table(path)


@pytest.mark.parametrize(
    ("module", "extra", "call"),
    [
        ("pyreadstat", "formats", lambda: sb.read_table(SAMPLES / "areas.sas7bdat")),
        ("geopandas", "maps", lambda: sb.read_neighbours("areas.gpkg", domain="id")),
    ],
    ids=["pyreadstat", "geopandas"],
)
def test_a_missing_extra_is_named(monkeypatch, module, extra, call):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(sb.InputError, match=rf'pip install "\.\[{extra}\]"'):
        call()
