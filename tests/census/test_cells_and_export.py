"""A census whose rows stand for many households, and the export of simulated censuses."""

import warnings

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import pysae_bridge as sb
from pysae_bridge.census import _storage


@pytest.fixture(scope="module")
def tables(country):
    """A survey and a census with few kinds of household, and that census as cells."""
    survey, census = (t.with_columns(pl.col("x").round(0)) for t in (country.survey, country.census))
    cells = census.group_by("area", "village", "zone", "x", "kind", "members").len("n")
    return survey, census, cells


@pytest.mark.parametrize(
    ("fit", "options"),
    [
        ({}, {"replicates": 10, "household_size": "members"}),
        ({"cluster": "village"}, {"replicates": 10, "mse": "wild"}),
        ({"transform": "box_cox"}, {"replicates": 0}),
        ({}, {"method": "ell", "draws": 10}),
    ],
)
@pytest.mark.filterwarnings("ignore::pysae_bridge.SaeWarning")
def test_cells_give_what_the_expanded_census_gives(country, tables, small_blocks, monkeypatch, fit, options):
    survey, census, cells = tables
    small_blocks(rows=100, whole=200, gathered=1000)
    model = country.fit(survey=survey, **fit)
    options = {"draws": 2, "seed": 1, "levels": ["area", "national"], **options}
    options["indicators"] = ["mean", "total:head_count", "gini", {"top": lambda y: y.max()}]
    expected = model.predict(census, **options)
    monkeypatch.setattr(_storage, "MEMORY_LIMIT", 0)
    empty = cells.head(5).with_columns(pl.col("n") * 0, x=None)

    found = model.predict(pl.concat([cells, empty], how="vertical_relaxed").lazy(), count="n", **options)

    # Under a power transformation, few rows are integrated one by one and many on a grid, each to 1e-6.
    tolerance = 1e-5 if "transform" in fit else 1e-9
    for name in ("estimates", "details", "covariates"):
        assert_frame_equal(getattr(found, name), getattr(expected, name), rel_tol=tolerance)
    assert found.facts["households"] == 3000


@pytest.mark.parametrize(
    ("count", "options", "message"),
    [
        (pl.col("n") - 2.0, {}, "negative or infinite in the areas '0'"),
        (pl.col("n") + 0.5, {}, "no whole number.*round"),
        (pl.col("n") * (pl.col("area") != 3), {}, "0 in every cell in the areas '3'"),
        (pl.when(pl.col("zone") > 0).then("n"), {}, "missing values: 'n'"),
        (pl.lit("many"), {}, "'n' must be numeric"),
        (pl.col("n"), {"household_size": "n"}, "count it twice"),
        (pl.col("n"), {"household_id": "id"}, "no households to link"),
    ],
)
def test_bad_counts(model, tables, count, options, message):
    with pytest.raises(sb.InputError, match=message):
        model.predict(tables[2].with_columns(n=count), count="n", replicates=0, **options)


def messages(model, census, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return " ".join(model.predict(census, threshold=6e3, replicates=0, **options).warnings)


def test_cells_that_pass_as_households_are_noticed(country, tables):
    survey, census, _ = tables
    model, cells = country.fit(survey=survey), census.group_by("area", "x", "kind").len("n")
    assert "table of cells" in messages(model, cells, household_size="n")
    assert "table of cells" not in messages(model, cells, count="n") + messages(model, census)


@pytest.mark.parametrize(
    ("over", "fit", "named"),
    [
        (["area"], {}, "areas"),
        (["area", "village"], {"cluster": "village"}, "clusters"),
        (["area", "village"], {}, "clusters"),
    ],
)
def test_covariates_that_describe_only_places_are_noticed(country, model, over, fit, named):
    census = country.census.with_columns(context=pl.col("x").mean().over(over))
    survey = country.survey.join(census.select("id", "context"), on="id")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        context, mixed = (country.fit(f"income ~ context{more}", survey, **fit) for more in ("", " + x"))
    assert f"constant within {named}" in messages(context, census)
    assert "constant within" not in messages(mixed, census) + messages(country.fit("income ~ kind"), census)


@pytest.mark.parametrize("options", [{"replicates": 0, "household_id": "id"}, {"method": "ell"}])
def test_the_export_holds_the_censuses_behind_the_estimates(country, model, small_blocks, tmp_path, options):
    small_blocks()
    path, levels = tmp_path / "draws.parquet", ["area", "province"]
    options = {"indicators": "median", "levels": levels, "draws": 27, "seed": 1, **options}
    result = model.predict(country.census, export=path, **options)

    rows = pl.read_parquet(path)
    assert (
        rows.columns == ["row", *levels, "draw", "value"]
        and rows.height == rows.n_unique(["row", "draw"]) == 3000 * 27
    )
    assert rows.select(levels).equals(country.census.select(levels)[rows["row"]])
    medians = rows.group_by("area", "draw").agg(pl.col("value").median())
    means = medians.group_by("area").agg(pl.col("value").mean()).sort("area")
    assert_allclose(means["value"], result.estimates["estimate"][:12], rtol=1e-12)
    assert_frame_equal(result.estimates, model.predict(country.census, **options).estimates)
    assert np.corrcoef(country.census["x"][rows["row"]], rows["value"].log())[0, 1] > 0.4


def test_cells_are_exported_household_by_household(country, tables, tmp_path):
    survey, _, cells = tables
    options = {"count": "n", "household_size": "members", "draws": 2, "replicates": 0}
    result = country.fit(survey=survey).predict(cells, export=tmp_path / "a.parquet", **options)
    rows = pl.read_parquet(tmp_path / "a.parquet").filter(draw=2)
    assert np.array_equal(np.bincount(rows["row"]), cells["n"]) and "seed" in result.facts
    assert np.array_equal(rows["members"], cells["members"][rows["row"]])


def test_an_export_never_replaces_the_census_or_stays_half_written(country, model, tmp_path):
    country.census.write_parquet(path := tmp_path / "census.parquet")
    for census, export, message in [
        (path, path, "overwrite its own input"),
        (tmp_path, tmp_path / "new.parquet", "lies in the input folder"),
        (path, tmp_path / "draws.csv", "ends in .parquet"),
        (country.census.drop("x"), tmp_path / "draws.parquet", "'x'"),
    ]:
        with pytest.raises(sb.InputError, match=message):
            model.predict(census, export=export, replicates=0)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.filterwarnings("ignore::pysae_bridge.SaeWarning")
def test_the_flexible_model_takes_cells(country, tables):
    survey, census, cells = tables
    model = country.fit(survey=survey, transform=None, errors="flexible", draws=40, seed=1)
    options = {"indicators": ["total:head_count", "gini"], "threshold": [5e3, 7e3], "seed": 1}
    found, expected = (
        model.predict(cells.drop("members"), count="n", **options),
        model.predict(census, **options),
    )
    assert_frame_equal(found.estimates, expected.estimates, rel_tol=1e-9)
