"""Models and samples at the edge: redundant or no covariates, and areas with too little or too much."""

import functools

import numpy as np
import polars as pl
import pytest

import pysae_bridge as sb
from tests.field.checks import assert_same, estimates, usual
from tests.field.country import country
from tests.field.estimators import ESTIMATORS, having

ONE_UNIT, COMPLETE, NO_POOR = 3, 7, 11
AREA_MODELS = [name for name in having("formula", without="units counts") if name != "choudhry_hidiroglou"]
UNIT_MODELS = [name for name in ESTIMATORS if name.startswith(("predict", "logistic", "multivariate_nested"))]


@pytest.mark.parametrize("name", having("formula"))
def test_a_covariate_that_is_a_multiple_of_another_is_refused_by_name(name):
    doubled = country().with_tables(
        lambda table: table.with_columns(twice=2 * table["x"]) if "x" in table else table
    )
    redundant = doubled.but(covariates=("x", "twice", "group"))
    if name.startswith("calibrate"):
        # Weights have no coefficients to tell apart, and a total that repeats another changes nothing.
        assert_same(estimates(name, redundant), usual(name))
    else:
        with pytest.raises(sb.InputError, match=r"(?s)(?=.*\btwice\b)(?=.*\bx\b)"):
            ESTIMATORS[name].run(redundant)


@pytest.mark.parametrize("name", having("formula"))
def test_a_model_with_only_an_intercept(name):
    found, full = estimates(name, country().but(covariates=())), usual(name)
    assert found["area", "indicator"].equals(full["area", "indicator"])
    assert found["estimate"].is_finite().all()
    # Both models estimate the same things, so the areas' average moves by far less than itself.
    for indicator, rows in found.group_by("indicator"):
        average = full.filter(indicator=indicator[0])["estimate"].mean()
        assert rows["estimate"].mean() == pytest.approx(average, rel=0.25)


@functools.cache
def awkward():
    """One area has one sampled unit, one is sampled in full, and in one nobody sampled is poor."""
    given = country()
    survey, census = given.tables["survey"], given.tables["census"]
    outcomes = survey.filter(area=COMPLETE - 1)["y", "y2", "poor"][np.arange(20) % 9]
    complete = census.filter(area=COMPLETE).hstack(outcomes).with_columns(w=1.0)
    lone = survey.filter(area=ONE_UNIT).head(1).with_columns(w=20.0)
    rich = survey.filter(area=NO_POOR).with_columns(y=pl.col("y") + given.line, poor=pl.col("poor") * 0)
    rest = survey.filter(~pl.col("area").is_in([ONE_UNIT, COMPLETE, NO_POOR]))
    return given.with_tables(lambda _: pl.concat([rest, complete, lone, rich]), only=["survey"])


@pytest.mark.parametrize("name", having("units"))
def test_areas_with_one_unit_with_all_units_and_with_no_poor_household(name):
    found, traits = estimates(name, awkward()), ESTIMATORS[name].traits
    edge = found.filter(pl.col("area").is_in([ONE_UNIT, COMPLETE, NO_POOR]))
    assert edge["area"].n_unique() == 3 and edge["estimate"].is_finite().all()
    rates = found.filter(pl.col("indicator").is_in(["head_count", "proportion"]) | ("unitless" in traits))
    for figure in {"estimate", "lower", "upper"} & set(found.columns):
        assert rates[figure].is_between(0, 1).all()
    if "exact" in traits:
        row = found.filter(pl.col("indicator").is_in(["mean", "y"]), area=COMPLETE).row(0, named=True)
        assert row["estimate"] == pytest.approx(awkward().tables["survey"].filter(area=COMPLETE)["y"].mean())
        if "r_stream" not in traits and "mse" in row:
            assert row["mse"] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("name", UNIT_MODELS)
def test_a_model_never_claims_certainty_for_an_area_with_one_unit_or_no_poor_household(name):
    found = estimates(name, awkward()).filter(pl.col("area").is_in([ONE_UNIT, NO_POOR]))
    assert (found["estimate"] > 0).all() and (found["mse"] > 0).all()


@pytest.mark.parametrize("variance", [0.0, None], ids=["zero", "missing"])
@pytest.mark.parametrize("name", AREA_MODELS)
def test_an_area_without_a_usable_variance_is_named(name, variance):
    """Such areas give area-level models a sampling variance of 0, or none."""

    def spoil(table):
        names = [name for name in ("v", "rate_variance") if name in table]
        return table.with_columns(
            pl.when(area=NO_POOR).then(variance).otherwise(name).alias(name) for name in names
        )

    # sae's functions know rows, not labels. R's functions take a variance of 0 at its word.
    named = "row" if name.startswith("sae.") else f"'{NO_POOR}'"
    follows_r = variance == 0 and name.startswith(("sae.", "emdi.", "povmap."))
    with (
        pytest.warns(sb.DataWarning, match=named) if follows_r else pytest.raises(sb.InputError, match=named)
    ):
        ESTIMATORS[name].run(country().with_tables(spoil, only=["areas", "panel"]))


@pytest.mark.parametrize("name", having("units"))
def test_a_cluster_whose_outcomes_are_all_missing(name):
    kept = pl.col("cluster") != 4 * NO_POOR + 1
    blanks = [pl.when(kept).then(outcome) for outcome in ("y", "y2", "poor")]
    given = country().with_tables(lambda table: table.with_columns(blanks), only=["survey"])
    # sae's functions drop incomplete rows unasked, as in R.
    if not name.startswith("sae."):
        with pytest.raises(sb.InputError, match=rf"(?s)(?=.*missing)(?=.*'(y|poor)')(?=.*'{NO_POOR}')"):
            ESTIMATORS[name].run(given)
    found = estimates(name, given.but(missing="drop"), warning="3 of 207 rows")
    assert found.filter(area=NO_POOR)["estimate"].is_finite().all()
    # In a design-based estimator the cluster stays a part of the design.
    if name in UNIT_MODELS or name.startswith(("sae.", "emdi.", "povmap.")):
        without = country().with_tables(lambda table: table.filter(kept), only=["survey"])
        assert_same(found, estimates(name, without))
