"""Units, cells and means of one population give the same figures, in every estimator that reads one."""

import numpy as np
import polars as pl
import pytest

import pysae_bridge as sb
from tests.field.country import country

pytestmark = pytest.mark.filterwarnings("ignore::pysae_bridge.SaeWarning")

BAND = (pl.col("id") % 3 + pl.col("id") % 2 + 1).alias("band")
SURVEY, CENSUS = (country().tables[name].with_columns(BAND) for name in ("survey", "census"))
FORMULA = "y ~ x + group + log(band)"
DESIGN = {"domain": "area", "weights": "w"}


def cells(*keys):
    return CENSUS.group_by(*keys, "group", "band").agg(pl.col("x", "k").mean(), size=pl.len())


def means(*keys):
    shares = {f"group{level}": (pl.col("group") == level).mean() for level in "bc"}
    terms = {**shares, "log(band)": pl.col("band").log().mean()}
    return CENSUS.group_by(keys).agg(pl.col("x", "k", "band").mean(), **terms, size=pl.len())


def model(**options):
    return sb.nested_error(FORMULA, SURVEY, domain="area", **options)


def several(table, size):
    fit = sb.multivariate_nested_error([FORMULA, "y2 ~ x"], SURVEY, domain="area")
    return fit.predict_means(table, size=size)


READERS = {
    "predict_means": lambda t, size: model(variance_factor="k").predict_means(
        t, size=size, indicators="total"
    ),
    "two_fold": lambda t, size: model(cluster="cluster").predict_means(t, size=size),
    "variance_split": lambda t, size: model().variance_split(t, size=size),
    "multivariate": several,
    "greg": lambda t, size: sb.greg(FORMULA, SURVEY, population=t, size=size, **DESIGN),
    "synthetic": lambda t, size: sb.synthetic(FORMULA, SURVEY, population=t, size=size, **DESIGN),
    "calibrate": lambda t, size: sb.direct(
        "y", SURVEY, weights=sb.calibrate("~ x + group + band", SURVEY, weights="w", population=t, size=size)
    ),
}


@pytest.mark.parametrize("name", READERS)
def test_units_cells_and_means_agree(name):
    def figures(table, size):
        found = READERS[name](table, size)
        return getattr(found, "estimates", found).select(pl.col(pl.Float64)).to_numpy()

    keys = ("area", "cluster") if name == "two_fold" else ("area",)
    expected = figures(means(*keys), "size")
    np.testing.assert_allclose(figures(CENSUS, None), expected, rtol=1e-9)
    np.testing.assert_allclose(figures(cells(*keys), "size"), expected, rtol=1e-9)


@pytest.mark.parametrize("name", ["predict_means", "greg"])
def test_two_years_of_means_are_not_taken_for_cells(name):
    table = means("area")
    with pytest.raises(sb.InputError, match="duplicate areas"):
        READERS[name](pl.concat([table, table.with_columns(pl.col("x") + 0.1)]), "size")


@pytest.mark.parametrize("name", ["predict_means", "greg"])
def test_a_function_of_a_mean_is_not_taken_for_the_mean_of_the_function(name):
    table = CENSUS.group_by("area", "group").agg(pl.col("x", "k", "band").mean(), size=pl.len())
    with pytest.raises(sb.InputError, match=r"no column 'log\(band\)'"):
        READERS[name](table, "size")


def test_rows_of_shares_are_not_taken_for_units():
    old = (pl.col("x") > 5).cast(float).alias("old")
    fit = sb.nested_error("y ~ old", SURVEY.with_columns(old), domain="area")
    with pytest.raises(sb.InputError, match="'old' holds shares"):
        fit.predict_means(CENSUS.with_columns(old=0.4))


def test_cells_that_a_part_of_the_condition_rules_out_are_not_counted():
    country = sb.example_data()
    cells = country.census.filter(pl.col("age") >= 40).group_by("region", "education").len()

    def totals(population):
        return sb.greg(
            "income ~ I(education == 'tertiary')",
            country.survey,
            domain="region",
            weights="weight",
            where="age >= 40 & (education != 'primary')",
            population=population,
            size="len",
            indicators="total",
        ).estimates["estimate"]

    assert totals(cells).to_list() == pytest.approx(totals(cells.filter(pl.col("education") != "primary")))
