"""Tables cross to R and back with nothing lost, and R sees what was meant."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from pysae_native.errors import InputError
from pysae_validation import RError, from_r, to_r
from pysae_validation.bridge._convert import decode, encode

BIG = 9007199254740993
MOMENT = dt.datetime(2024, 3, 31, 1, 59, 59, 999_999)
POLARS = {
    "boolean": pl.Series([True, None, False]),
    "int8": pl.Series([-128, None, 127], dtype=pl.Int8),
    "int32": pl.Series([1, None, 2**31 - 1], dtype=pl.Int32),
    "int32 that R reads as missing": pl.Series([-(2**31), None, 0], dtype=pl.Int32),
    "int64": pl.Series([1, None, -5]),
    "int64 beyond integers": pl.Series([2**31, None, -(2**53)]),
    "int64 beyond doubles": pl.Series([BIG, None, -(2**63)]),
    "uint64": pl.Series([2**64 - 1, None, 0], dtype=pl.UInt64),
    "float32": pl.Series([0.1, None, 3.0], dtype=pl.Float32),
    "float64": pl.Series([5e-324, None, 0.1 + 0.2]),
    "nan": pl.Series([float("nan"), None, float("-inf")]),
    "codes": pl.Series(["007", None, "7"]),
    "texts that look missing": pl.Series(["NA", None, ""]),
    "accents": pl.Series(["Zürich", "Côte-d’Or 東京 🙂", None]),
    "enum": pl.Series(["low", None, "élevé"], dtype=pl.Enum(["élevé", "unused", "low"])),
    "categorical": pl.Series(["b", None, "a"], dtype=pl.Categorical),
    "date": pl.Series([dt.date(1899, 12, 31), None, dt.date(2024, 2, 29)]),
    "time": pl.Series([MOMENT, None, dt.datetime(1960, 1, 1, 0, 0, 0, 1)]),
    "time in ms": pl.Series([MOMENT, None, MOMENT]).cast(pl.Datetime("ms")),
    "zoned time": pl.Series([MOMENT, None, MOMENT]).dt.replace_time_zone("Europe/Zurich"),
    "zoned time in ns": pl.Series([MOMENT, None, MOMENT]).cast(pl.Datetime("ns", "Asia/Manila")),
    "duration": pl.Series([dt.timedelta(days=2, microseconds=1), None, dt.timedelta(seconds=-1.5)]),
    "all null": pl.Series([None, None, None]),
    "all null text": pl.Series([None, None, None], dtype=pl.String),
}
PANDAS = {
    "bool": pd.Series([True, False, True]),
    "boolean": pd.Series([True, None, False], dtype="boolean"),
    "int64": pd.Series([1, 2, -(2**31)]),
    "Int64": pd.Series([1, None, 3], dtype="Int64"),
    "big": pd.Series([BIG, 1, 2]),
    "big with a gap": pd.Series([BIG, None, 2], dtype="Int64"),
    "float64": pd.Series([0.1, np.nan, np.inf]),
    "Float64": pd.Series([0.1, None, 2], dtype="Float64"),
    "float32": pd.Series([0.1, np.nan, 2], dtype="float32"),
    "text": pd.Series(["007", None, "Genève"]),
    "string": pd.Series(["NA", None, ""], dtype="string"),
    "category": pd.Series(pd.Categorical(["b", None, "a"], categories=["c", "b", "a"])),
    "ordered": pd.Series(pd.Categorical(["b", None, "a"], categories=["b", "a"], ordered=True)),
    "numbered categories": pd.Series(pd.Categorical([10, None, 2], categories=[10, 2])),
    "date": pd.Series([dt.date(2024, 2, 29), None, dt.date(1900, 1, 1)]),
    "time": pd.Series([MOMENT, None, MOMENT], dtype="datetime64[ns]"),
    "zoned time": pd.Series([MOMENT, None, MOMENT]).dt.tz_localize("Europe/Zurich"),
    "duration": pd.Series([dt.timedelta(hours=1), None, dt.timedelta(0)]),
}
live = pytest.mark.needs_r()
ROUTES = [
    pytest.param(lambda table, frames: decode(encode(table), frames), id="in Python"),
    pytest.param(lambda table, frames: from_r(to_r(table), frames=frames), id="through R", marks=live),
]


@pytest.mark.parametrize("trip", ROUTES)
@pytest.mark.parametrize("kind", POLARS)
def test_polars_round_trip(kind, trip):
    table = POLARS[kind].alias("région 1").to_frame()
    assert_frame_equal(trip(table, "polars"), table, check_exact=True)
    assert_frame_equal(trip(table.clear(), "polars"), table.clear())


@pytest.mark.parametrize("trip", ROUTES)
@pytest.mark.parametrize("kind", PANDAS)
def test_pandas_round_trip(kind, trip):
    table = pd.DataFrame({"x": PANDAS[kind]})
    pd.testing.assert_frame_equal(trip(table, "pandas"), table, check_exact=True)


@pytest.mark.parametrize("trip", ROUTES)
@pytest.mark.parametrize("labels", [["b", "a", "é"], [7, 3, 5], [1, 2, 3]])
def test_an_index_travels_as_row_names(labels, trip):
    table = pd.DataFrame({"x": [1.0, 2.0, 3.0]}, index=pd.Index(labels, name="area"))
    pd.testing.assert_frame_equal(trip(table, "pandas"), table)


@live
@pytest.mark.parametrize("column", [*POLARS.values(), *PANDAS.values()], ids=[*POLARS, *PANDAS])
def test_r_sees_the_same_missing_values(r, column):
    expected = column.is_null() if isinstance(column, pl.Series) else column.isna()
    assert r("is.na(x) & !is.nan(unclass(x))", x=column).to_list() == list(expected)


@live
def test_r_sees_levels_dates_codes_and_accents(r):
    table = pl.DataFrame({name: POLARS[name] for name in ("enum", "date", "accents", "int64 beyond doubles")})
    seen = r(
        """list(levels = levels(t$enum), terms = colnames(model.matrix(~ enum, t)), date = format(t$date),
                length = nchar(t$accents[1]), code = paste(t[[4]][1]), clock = format(zoned[1], "%H:%M"))""",
        t=table,
        zoned=POLARS["zoned time"],
    )
    assert {name: values.to_list() for name, values in seen.items()} == {
        "levels": ["élevé", "unused", "low"],
        "terms": ["(Intercept)", "enumunused", "enumlow"],
        "date": ["1899-12-31", None, "2024-02-29"],
        "length": [6],
        "code": [str(BIG)],
        "clock": ["01:59"],
    }


MADE_IN_R = """data.frame(
    integer = c(1L, NA, -2147483647L), double = c(NA, NaN, 1 / 3), logical = c(NA, TRUE, FALSE),
    text = c("007", NA, iconv("Gen\\u00e8ve", "UTF-8", "latin1")),
    date = as.Date(c("2020-01-31", NA, "1950-06-01")),
    factor = relevel(factor(c("a", NA, "c"), levels = c("a", "b", "c")), "c"),
    time = as.POSIXct(c("2020-07-01 12:00:00", NA, "1969-12-31 23:59:59"), tz = "America/Lima"),
    row.names = c("x", "y", "z"))"""


@live
def test_missing_values_from_r_are_null(r):
    table = r(MADE_IN_R)
    assert table["integer"].to_list() == [1, None, -2147483647]
    assert table["double"].is_nan().to_list() == [None, True, False]
    assert table["logical"].to_list() == [None, True, False]
    assert table["text"].to_list() == ["007", None, "Genève"]
    assert table["factor"].dtype == pl.Enum(["c", "a", "b"])
    assert table[".row_names"].to_list() == ["x", "y", "z"]


@live
@pytest.mark.parametrize("frames", ["polars", "pandas"])
def test_a_table_made_in_r_returns_identical(r, frames):
    code = f'attr(back, "pysae.types") <- NULL; identical(back, {MADE_IN_R})'
    assert r(code, back=r(MADE_IN_R, frames=frames)).item()


@live
def test_a_column_changed_in_r_is_not_cast_back(r):
    for table, frames in [(pl.DataFrame({"n": [1, 2]}), "polars"), (pd.DataFrame({"n": [1, 2]}), "pandas")]:
        assert list(r("t$n <- t$n / 4; t", t=table, frames=frames)["n"]) == [0.25, 0.5]


@live
def test_arrays_and_lists_keep_their_shape(r):
    array = np.arange(24.0).reshape(2, 3, 4)
    back = r("list(cell = a[2, 1, 3], all = a, none = NULL, inner = list(1L, 'b'))", a=array)
    assert back["cell"].item() == array[1, 0, 2]
    np.testing.assert_array_equal(back["all"], array)
    assert back["none"] is None
    assert [item.item() for item in back["inner"]] == [1, "b"]


@live
def test_a_64_bit_integer_of_bit64_is_read_exactly(r):
    bits = np.array([BIG, -(2**63)]).view(np.float64)
    assert r('structure(x, class = "integer64")', x=pl.Series(bits)).to_list() == [BIG, None]


@live
def test_an_error_in_r_carries_its_message(r):
    with pytest.raises(RError, match="pas de données"):
        r("stop(text)", text="pas de données")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pl.DataFrame({"x": [[1], [2]]}), "'x' has type List"),
        (pl.DataFrame({"x": [Decimal("0.1")]}), "'x' has type Decimal"),
        (pl.DataFrame({"x": ["a\0b"]}), "NUL"),
        (pl.DataFrame({"x": pl.Series([1_700_000_000_000_000_001]).cast(pl.Datetime("ns"))}), "finer"),
        (pd.DataFrame({"x": [1, "a"]}), "'x' mixes int, str"),
        (pd.DataFrame({"x": [1, 2]}, index=["a", "a"]), "reset_index"),
    ],
)
def test_what_r_cannot_hold_is_refused(table, message):
    with pytest.raises(InputError, match=message):
        encode(table)
