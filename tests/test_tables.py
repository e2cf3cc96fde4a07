import numpy as np
import pandas as pd
import polars as pl
import pytest

import pysae_bridge as sb
from pysae_bridge._labels import (
    collation_key,
    find_labels,
    index_labels,
    label_column,
    match_labels,
    require_distinct,
)
from pysae_bridge._results import estimate_table
from pysae_bridge._tables import as_frame, complete_rows, numeric_column


def test_pandas_keeps_levels_gaps_long_codes_and_a_named_index():
    table = pd.DataFrame(
        {
            "level": pd.Categorical(["b", None], categories=["z", "b"]),
            "code": pd.array([9007199254740993, None], dtype="Int64"),
            "mixed": [1.5, "n/a"],
        },
        index=pd.Index(["007", "é"], name="area"),
    )
    frame = as_frame(table)
    assert frame.rows() == [("007", "b", 9007199254740993, "1.5"), ("é", None, None, "n/a")]
    assert frame["level"].dtype == pl.Enum(["z", "b"])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([1, 2], "but is a list"),
        (pl.DataFrame({"a": []}), "is empty"),
        ({"a": [1], "b": [1, 2]}, "one length"),
    ],
)
def test_what_is_no_table_is_refused(data, message):
    with pytest.raises(sb.InputError, match=message):
        as_frame(data)


def test_incomplete_rows_are_refused_or_counted():
    frame = pl.DataFrame({"area": ["A", "B", "C"], "y": [1.0, np.nan, None]})
    with pytest.raises(sb.InputError, match=r"'y' in 2 of 3 rows \(areas 'B', 'C'\).*missing='drop'"):
        complete_rows(frame, ["y"], domain="area")
    with pytest.warns(sb.DataWarning, match="Dropped 2 of 3 rows"):
        assert complete_rows(frame, ["y"], missing="drop").height == 1


def test_a_bad_number_is_named_with_its_area():
    frame = pl.DataFrame({"area": ["A", "B"], "v": [1.0, 0.0]})
    with pytest.raises(sb.InputError, match=r"variance='v' must be finite and positive.*area 'B'"):
        numeric_column(frame, "v", "variance", areas=frame["area"], sign="positive")


def test_labels_meet_across_types():
    long = 9007199254740993
    wanted = pl.Series(["7", "007", str(long), str(long - 1), None])
    assert find_labels(wanted, pl.Series([long, 7])).tolist() == [1, -1, 0, -1, -1]
    assert find_labels(pl.Series([2.0, 2.5]), pl.Series(["2.5", "2"])).tolist() == [1, 0]
    assert find_labels(pl.Series(["e\u0301"]), pl.Series(["a", "\u00e9"], dtype=pl.Categorical)).tolist() == [
        1
    ]


@pytest.mark.parametrize("dtype", [pl.Int16, pl.Int64, pl.Float64, pl.String, pl.Categorical])
@pytest.mark.parametrize("absent", [[], [5], [None]])
def test_long_columns_match_as_short_ones_do(dtype, absent):
    def typed(values):
        return pl.Series(values, dtype=pl.Int64).cast(pl.String).cast(dtype)

    wanted = [-20_000, 7, 20_000, *absent]
    for available in ([20_000, 7, -20_000], [20_000, 7, -20_000, 7, None]):
        found = find_labels(typed(wanted * 5000), typed(available))
        assert found.tolist() == [2, 1, 0, *[-1 for _ in absent]] * 5000


def test_lost_leading_zeros_are_explained():
    with pytest.raises(sb.InputError, match="'007' and '7' differ only in leading zeros"):
        match_labels(pl.Series(["007"]), pl.Series("id", [7]), source="a", target="b", remedy="")


def test_codes_that_floats_have_rounded_are_refused():
    with pytest.raises(sb.InputError, match="floating-point"):
        label_column(pl.DataFrame({"area": [9007199254740993.0]}), "area")


@pytest.mark.parametrize(("name", "bits"), [("Float16", 11), ("Float32", 24), ("Float64", 53)])
def test_each_float_type_holds_codes_up_to_its_own_precision(name, bits):
    if not hasattr(pl, name):
        pytest.skip(f"this polars has no {name}")
    codes = pl.DataFrame({"area": [2.0**bits - 1, 2.0**bits]}).cast(getattr(pl, name))
    assert label_column(codes.head(1), "area").to_list() == [2**bits - 1]
    with pytest.raises(sb.InputError, match="floating-point"):
        label_column(codes, "area")


def test_duplicates_are_named():
    with pytest.raises(sb.InputError, match="duplicate areas: 'B'"):
        require_distinct(pl.Series(["A", "B", "B"]))


@pytest.mark.parametrize("dtype", [pl.Int64, pl.String, pl.Enum(["2", "10", "1", "unused"])])
def test_the_order_of_domains_does_not_depend_on_their_type(dtype):
    domains = index_labels(pl.Series(["10", "1", "2", "10"]).cast(dtype))
    assert domains.codes.tolist() == [2, 0, 1, 2]
    assert domains.labels.dtype == dtype


def test_collation_is_that_of_an_english_locale():
    ordered = ["10", "2", "a b", "a-b", "a1", "ab", "aB", "Ab", "äb", "ac"]
    assert sorted(set(ordered), key=collation_key) == ordered


def test_the_result_table_keeps_intervals_in_range_and_warns_of_a_negative_mse():
    with pytest.warns(sb.EstimateWarning, match="negative in 1 of 2 rows .area 'b'"):
        table = estimate_table(
            pl.Series(["a", "b"]), "mean", [0.1, 0.5], [0.01, -1], [3, 0], [1, 0], limits=(0, 1)
        )
    assert table.columns == [
        "domain",
        "indicator",
        "estimate",
        "mse",
        "cv",
        "lower",
        "upper",
        "n",
        "in_sample",
    ]
    assert table.row(0)[4:7] == pytest.approx((1.0, 0.0, 0.2959964))
    assert table.row(1)[3:7] == (-1, None, None, None)


def test_a_summary_escapes_labels_in_a_notebook():
    result = sb.Result(title="T", estimates=estimate_table(pl.Series(["<b>"]), "mean", [1], [1], None, [1]))
    assert "<b>" in result.summary()
    assert "<b>" not in result._repr_html_()


def test_pandas_periods_and_intervals_become_their_text():
    quarters = pd.PeriodIndex(["2021Q3", None, "2020Q1"], freq="Q")
    frame = as_frame(pd.DataFrame({"quarter": quarters, "age": pd.cut([5, 70, 20], [0, 9, 18, 99])}))
    assert frame["quarter"].to_list() == ["2021Q3", None, "2020Q1"]
    assert frame["age"].to_list() == ["(0, 9]", "(18, 99]", "(18, 99]"]
    assert frame["age"].dtype.categories.to_list() == ["(0, 9]", "(9, 18]", "(18, 99]"]


def test_masked_values_are_missing():
    columns = {"x": [1.5, -9.0], "k": [1, -9], "s": ["a", "b"]}
    table = {name: np.ma.array(values, mask=[False, True]) for name, values in columns.items()}
    assert as_frame(table | {"whole": np.ma.array([1, 2])}).rows() == [
        (1.5, 1, "a", 1),
        (None, None, None, 2),
    ]
    assert table["k"].data.tolist() == [1, -9]
