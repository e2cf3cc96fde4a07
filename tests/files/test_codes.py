"""A labelled column has codes and labels, codes must not be rounded, and unused columns do no harm."""

import datetime
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import feather, parquet

import pysae_bridge as sb
from pysae_bridge._labels import label_column
from pysae_bridge._tables import as_frame
from pysae_bridge.formula import used_columns
from tests.files.test_formats import workbook

pytestmark = pytest.mark.filterwarnings("error::pysae_native.errors.SaeWarning")
SAMPLES = Path(__file__).with_name("samples")
WATER = {"water": {1: "Piped", 2: "Well", 3: "River"}}
AREAS = pd.DataFrame({"area": range(12), "water": [1, 2, 3] * 4, "v": 0.01})
AREAS["y"] = 3.0 * (AREAS.water == 1) + np.sin(AREAS.area)


def slopes(formula, data):
    return sb.fay_herriot(formula, data, domain="area", variance="v").coefficients


@pytest.mark.parametrize("name", ["t.dta", "t.sav"])
@pytest.mark.parametrize(
    "term",
    [
        "I(water == 1)",
        "I(water %in% c(1))",
        "I(water < 2)",
        "ifelse(water != 1, 0, 1)",
        "I(water == 'Piped')",
    ],
)
def test_a_formula_may_use_codes_or_labels(labelled, name, term):
    found = slopes(f"y ~ {term}", labelled(AREAS, WATER, name))
    assert found["estimate"].to_list() == pytest.approx(
        slopes("y ~ I(water == 1)", AREAS)["estimate"].to_list()
    )


def test_a_plain_term_keeps_its_labels(labelled):
    assert slopes("y ~ water", labelled(AREAS, WATER))["term"][1:].to_list() == ["waterWell", "waterRiver"]


@pytest.mark.parametrize("term", ["I(water == 1)", "I(water %in% 1:2)"])
def test_labels_never_equal_a_number(labelled, term):
    table = sb.read_table(labelled(AREAS, WATER))
    for data in (table, table.cast({"water": pl.String})):
        with pytest.raises(sb.InputError, match=r"'water' holds words.*value_labels=False"):
            slopes(f"y ~ {term}", data)
    with pytest.raises(sb.InputError, match="'water' holds numbers"):
        slopes("y ~ I(water == 'Piped')", AREAS)


def test_labelled_outcomes(labelled):
    columns = {"poor": [0, 1, 0, 0], "works": [1, 2, 2, 2]}
    path = labelled(columns, {"poor": {0: "No", 1: "Yes"}, "works": {1: "Yes", 2: "No"}})
    assert sb.direct("poor", path).estimates["estimate"].to_list() == [0.25]
    shares = sb.direct("works", path, indicators="proportion").estimates
    assert dict(shares["indicator", "estimate"].rows()) == {"proportion:No": 0.75, "proportion:Yes": 0.25}
    with pytest.warns(sb.DataWarning, match="codes were used as numbers"):
        assert sb.direct("works", path).estimates["estimate"].to_list() == [1.75]


def test_a_labelled_census_meets_a_survey_of_codes(labelled):
    warnings.simplefilter("ignore", sb.ModelWarning)  # The made-up incomes follow no model.
    census = pd.DataFrame({"area": np.repeat(range(1, 7), 30), "water": [1, 2, 3] * 60})
    survey = census[::2].assign(y=lambda t: 9 + 3 * (t.water == 1) + np.sin(t.index) + t.area, w=2.0)
    path = labelled(census, WATER | {"area": {i: f"District {'ABCDEFG'[i]}" for i in range(1, 7)}})
    model = sb.nested_error("y ~ factor(water)", survey, domain="area")
    for estimate in (
        lambda table: model.predict(table, indicators="mean", replicates=0),
        lambda table: sb.greg("y ~ I(water == 1)", survey, domain="area", weights="w", population=table),
    ):
        assert estimate(path).estimates["estimate"].to_list() == pytest.approx(
            estimate(census).estimates["estimate"].to_list()
        )


def test_labels_that_r_stored_in_parquet(tmp_path):
    if not hasattr(pl, "BaseExtension"):
        pytest.skip("this polars reads the codes alone")
    metadata = {
        "ARROW:extension:name": "arrow.r.vctrs",
        "ARROW:extension:metadata": (SAMPLES / "labelled-type.txt").read_bytes(),
    }
    path = tmp_path / "t.parquet"
    parquet.write_table(
        pa.table([[2.0, 1.0]], pa.schema([pa.field("water", pa.float64(), metadata=metadata)])), path
    )
    assert sb.read_table(path)["water"].to_list() == ["Well", "Piped"]
    assert sb.read_table(path, value_labels=False)["water"].to_list() == [2, 1]
    assert as_frame(pl.read_parquet(path))["water"].dtype == pl.Float64


def test_feather_keeps_the_level_order(tmp_path):
    feather.write_feather(
        pd.DataFrame({"g": pd.Categorical(["a", "z"], ["z", "m", "a"])}), tmp_path / "t.feather"
    )
    assert sb.read_table(tmp_path / "t.feather")["g"].dtype == pl.Enum(["z", "m", "a"])


def test_codes_that_32_bits_have_rounded(tmp_path):
    codes = np.arange(110_100_001, 110_100_201).astype("float32")
    table = pd.DataFrame({"area": codes, "y": codes})
    table.to_stata(tmp_path / "t.dta", write_index=False)
    pytest.importorskip("pyreadstat")
    for data in (table, {"area": codes, "y": codes}, tmp_path / "t.dta", sb.read_table(tmp_path / "t.dta")):
        with pytest.raises(sb.InputError, match="round those above 16,777,216"):
            sb.direct("y", data, domain="area")
        assert sb.direct("y", data).estimates["estimate"][0] == pytest.approx(
            codes.astype(float).mean(), rel=1e-12
        )
    with pytest.raises(sb.InputError, match="round"):
        sb.read_table(tmp_path / "t.dta", text=["area"])
    with pytest.warns(sb.DataWarning, match="look rounded"):
        label_column(pl.DataFrame({"area": codes.astype(int)}), "area")
    for sound in (np.arange(110_100_001, 110_100_201), 110_100_000 + 1000 * np.arange(200)):
        label_column(pl.DataFrame({"area": sound}), "area")


def test_codes_that_a_spreadsheet_has_rounded(text_file):
    path = text_file("area,y\n1.10101E+11,1\n1.10102E+11,2\n")
    with pytest.warns(sb.DataWarning, match="spreadsheet has rounded"):
        as_frame(path, use=used_columns("area"))
    assert as_frame(path, use=used_columns(numbers="area"))["area"][0] == 1.10101e11


def test_pandas_series_in_another_order_are_refused():
    with pytest.raises(sb.InputError, match=r"'area' and 'y'.*different indices"):
        as_frame({"area": AREAS.area, "y": AREAS.y.sort_values()})
    assert as_frame({"area": AREAS.area[6:], "y": pd.Series(range(6))}).row(0) == (6, 0)


@pytest.mark.parametrize(
    ("stored", "encoding"), [("utf-8", None), ("cp1252", None), ("cp850", "cp850"), ("latin-1", "latin-1")]
)
@pytest.mark.parametrize("version", [12, 15])
def test_text_in_a_stata_file(labelled, stored, encoding, version):
    name = "Bogotá".encode(stored)
    path = labelled({"city": [1], "name": ["X" * len(name)]}, {"city": {1: "X" * len(name)}}, version=version)
    path.write_bytes(path.read_bytes().replace(b"X" * len(name), name))
    assert sb.read_table(path, encoding=encoding).row(0) == ("Bogotá", "Bogotá")


def test_dates_and_durations(labelled):
    path = labelled({"y": [1.0, 2.0], "day": [21915.0, 99999999.0]}, variable_format={"day": "%td"})
    with pytest.warns(sb.DataWarning, match=r"'day'.*outside the years"):
        assert sb.read_table(path)["day"].to_list() == [datetime.date(2020, 1, 1), None]
    assert sb.direct("y", path).warnings == ()
    columns = {"worked": [135_000.0], "start": [30_600.0], "born": [13_797_216_000.0]}
    path = labelled(
        columns, name="t.sav", variable_format={"worked": "TIME8", "start": "TIME8", "born": "DATE11"}
    )
    assert sb.read_table(path).row(0) == (
        datetime.timedelta(hours=37.5),
        datetime.time(8, 30),
        datetime.date(2020, 1, 1),
    )


@pytest.mark.parametrize(
    "other",
    [
        "1.234;5.678;9.123",
        "1;2;about 3",
        "1;#DIV/0!;3",
        "MI;NA;RM",
        "Łódź;Gdańsk;Płock",
        "1.1;1.10;1.2",
        "1 e;2;3",
    ],
)
def test_an_unused_column_raises_nothing(text_file, other):
    rows = "".join(f"{y};{cell};x;x\n" for y, cell in zip([1, 2, 6], other.split(";"), strict=True))
    path = text_file(f"y;other;twin;twin\n{rows}", encoding="cp1250")
    assert sb.direct("y", path).estimates["estimate"][0] == 3
    assert as_frame(path, use=used_columns("y", keep_others=True))["y"].to_list() == [1, 2, 6]
    assert as_frame(path, use=used_columns("y")).columns == ["y"]


def test_an_absent_column_is_reported_with_all_the_others(text_file):
    with pytest.raises(sb.InputError, match=r"Did you mean 'income'.*'area', 'income'"):
        sb.direct("incme", text_file("area,income\nA,1\nB,2\n"), domain="area")


def test_other_columns_do_not_set_the_decimal_mark(text_file, tmp_path):
    path = text_file('area,income,notes\nA,"32,200","1,2"\nB,"27,300",4\nC,"41,900",3\n')
    for columns in (None, ["income"]):
        with pytest.raises(sb.InputError, match="decimal="):
            sb.read_table(path, columns=columns)
    path = workbook(
        tmp_path / "t.xlsx", a=[("rate", "persons", "mixed"), ("12,5", 2.125, 1.987), ("9,1", 1.987, "1,5")]
    )
    for decimal in (None, ","):
        assert sb.read_table(path, decimal=decimal).rows() == [(12.5, 2.125, 1.987), (9.1, 1.987, 1.5)]
    assert sb.read_table(path, text=["persons"])["persons"].to_list() == ["2.125", "1.987"]


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "feather", "dta", "sav", "xpt"])
def test_options_work_alike_in_every_format(labelled, tmp_path, suffix):
    table = pd.DataFrame(
        {"code": [101, 102, 103], "y": [1.5, -99.0, 2.0], "n": [-99, 4, 5], "s": ["a", "DK", "b"]}
    )
    path = tmp_path / f"t.{suffix}"
    if suffix in ("dta", "sav", "xpt"):
        labelled(table, None if suffix == "xpt" else {"code": {101: "A", 102: "B", 103: "C"}}, path.name)
    elif suffix == "xlsx":
        workbook(path, a=[list(table), *table.to_numpy().tolist()])
    else:
        getattr(table, f"to_{suffix}")(path)
    assert sb.read_table(path, text=["code"], missing_values=[-99, "DK"]).rows() == [
        ("101", 1.5, None, "a"),
        ("102", None, 4, None),
        ("103", 2.0, 5, "b"),
    ]
    outcome = pytest.raises(sb.InputError) if suffix == "xlsx" else pytest.warns(sb.OptionWarning)
    with outcome:
        sb.read_table(path, sheet="other")
    if suffix != "csv":
        with pytest.warns(sb.OptionWarning, match="separator=';' has no effect"):
            sb.read_table(path, separator=";")
    if suffix not in ("csv", "xlsx"):
        with pytest.raises(sb.InputError, match="skip_rows= does not apply"):
            sb.read_table(path, skip_rows=1)


def test_a_label_may_be_listed_as_missing(labelled):
    path = labelled({"age": [30, 99]}, {"age": {99: "Refused"}})
    assert sb.read_table(path, missing_values=["Refused"])["age"].to_list() == [30, None]
