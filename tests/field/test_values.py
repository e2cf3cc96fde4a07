"""Values that cannot be meant are named, by every estimator, and clean values pass in silence."""

import warnings

import numpy as np
import polars as pl
import pytest

import pysae_bridge as sb
from pysae_bridge._errors import collect_warnings
from pysae_bridge._screening import screen
from pysae_bridge.compat import emdi
from pysae_native.rounding import zero_if_rounded

pytestmark = pytest.mark.filterwarnings("ignore::pysae_bridge.SaeWarning")
AREA = {"domain": "area", "variance": "v"}


def said(call):
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        call()
    return " ".join(f"{warning.category.__name__}: {warning.message}" for warning in raised)


def changed(table, name, value, rows=(0,)):
    return table.with_columns(table[name].clone().scatter(list(rows), value))


def areas(count=40, periods=1):
    generator = np.random.default_rng(1)
    x = generator.normal(size=count * periods)
    labels = np.repeat([f"A{i:02}" for i in range(count)], periods)
    rate, other = 0.5 + 0.06 * x + generator.normal(0, 0.08, (2, x.size))
    year = np.tile(np.arange(periods), count)
    return pl.DataFrame({"area": labels, "year": year, "x": x, "y": rate, "z": other, "v": 0.003})


def units():
    generator = np.random.default_rng(2)
    area, x = np.repeat(np.arange(20), 30), generator.uniform(18, 80, 600)
    y = np.exp(8 + 0.01 * x + generator.normal(0, 0.2, 20)[area] + generator.normal(0, 0.6, 600))
    columns = {"x": x, "y": y, "z": generator.normal(size=600), "poor": generator.random(600) < 0.3}
    columns |= {"w": generator.uniform(0.9, 1.1, 600), "kind": generator.choice(["b", "c", "d"], 600)}
    return pl.DataFrame({"area": [f"A{i:02}" for i in area], **columns})


UNITS = units()
DESIGN = {"domain": "area", "weights": "w", "population": UNITS}
AREA_MODELS = {
    "fay_herriot": (1, lambda t: sb.fay_herriot("y ~ x", t, **AREA)),
    "robust": (1, lambda t: sb.fay_herriot("y ~ x", t, method="robust", mse=None, **AREA)),
    "bayes_area": (1, lambda t: sb.bayes_area("y ~ x", t, draws=100, seed=1, **AREA)),
    "rao_yu": (3, lambda t: sb.rao_yu("y ~ x", t, period="year", mse=None, **AREA)),
    "multivariate": (
        1,
        lambda t: sb.multivariate_fay_herriot(
            ["y ~ x", "z ~ x"], t, domain="area", covariance={"y": "v", "z": "v"}, mse=None
        ),
    ),
}
UNIT_MODELS = {
    "direct": ("yw", lambda t: sb.direct("y", t, domain="area", weights="w")),
    "greg": ("xyw", lambda t: sb.greg("y ~ x", t, **DESIGN)),
    "synthetic": ("xyw", lambda t: sb.synthetic("y ~ x", t, **DESIGN)),
    "calibrate": ("xw", lambda t: sb.calibrate("~ x", t, weights="w", population=UNITS)),
    "nested_error": ("xyw", lambda t: sb.nested_error("y ~ x", t, domain="area", weights="w")),
    "flexible": (
        "xyw",
        lambda t: sb.nested_error(
            "y ~ x", t, domain="area", weights="w", errors="flexible", draws=20, seed=1
        ),
    ),
    "select_covariates": (
        "xyw",
        lambda t: sb.select_covariates("y ~ x + z", t, domain="area", weights="w", folds=3, seed=1),
    ),
    "logistic_mixed": ("xw", lambda t: sb.logistic_mixed("poor ~ x", t, domain="area", weights="w")),
    "multivariate": ("xy", lambda t: sb.multivariate_nested_error(["y ~ x", "z ~ x"], t, domain="area")),
}


@pytest.mark.parametrize("name", UNIT_MODELS)
def test_codes_and_extremes_in_a_survey(name):
    columns, fit = UNIT_MODELS[name]
    assert "DataWarning" not in said(lambda: fit(UNITS))
    for column in columns:
        code, extreme = {"x": (-9, 950.0), "y": (999999, 2.5e6), "w": (999, 40.0)}[column]
        for value, message in {code: f"is {code} in 1 of 600 rows", extreme: "has the extreme value"}.items():
            with pytest.warns(sb.DataWarning, match=f"'{column}' {message}"):
                try:
                    fit(changed(UNITS, column, value))
                except sb.InputError as error:
                    # The logistic model names such a weight, and may then refuse to correct for it.
                    assert (name, column) == ("logistic_mixed", "w") and "Trim the largest weights" in str(
                        error
                    )


@pytest.mark.parametrize("name", AREA_MODELS)
def test_impossible_values_in_an_area_table(name):
    periods, fit = AREA_MODELS[name]
    table = areas(periods=periods)
    assert "DataWarning" not in said(lambda: fit(table))
    for rounded in (3e-36, 2e-17):
        with pytest.raises(sb.InputError, match=r"'A00'.*0 but for rounding|missing or 0 in .*'A00'"):
            fit(changed(table, "v", rounded))
    assert "millionth" in said(lambda: fit(changed(table, "v", 1e-10)))
    assert "'x' is -999 in" in said(lambda: fit(changed(table, "x", -999)))
    assert "'y' has the extreme value 45 in" in said(lambda: fit(changed(table, "y", 45)))
    low = table.with_columns(y=(pl.col("y") - 0.45 + 0.2 * pl.col("x")).clip(0.001), v=0.05)
    assert "negative in" in said(lambda: fit(low))


def test_a_code_in_an_unsampled_area_and_in_a_population():
    table = changed(changed(areas(), "y", None), "x", -666666666)
    assert "(area 'A00')" in said(lambda: sb.fay_herriot("y ~ x", table, **AREA))
    population = changed(UNITS, "x", 999, [599])
    assert "(area 'A19')" in said(lambda: sb.greg("y ~ x", UNITS, **DESIGN | {"population": population}))


HOMES = UNITS.with_columns(persons=pl.int_range(600) % 9 + 1)
MEANS = {"indicators": "mean", "replicates": 0, "household_size": "persons"}
CENSUS_READERS = {
    "map": lambda t: sb.nested_error("y ~ x", UNITS, domain="area").predict(t.lazy(), **MEANS),
    "logistic": lambda t: sb.logistic_mixed("poor ~ x", HOMES, domain="area").predict(t, **MEANS),
    "compare_covariates": lambda t: sb.compare_covariates("~ x", UNITS, t, domain="area", count="persons"),
    "add_census_means": lambda t: sb.add_census_means(["x"], UNITS, t, by="area", count="persons"),
}


@pytest.mark.parametrize("name", CENSUS_READERS)
def test_codes_in_a_census(name):
    read = CENSUS_READERS[name]
    # Nine persons, and an age of 99 among ages of up to 96, are no codes.
    assert "like a code" not in said(lambda: read(changed(HOMES, "x", [96, 99], [0, 1])))
    found = said(lambda: read(changed(changed(HOMES, "x", -9, [0, 599]), "persons", 99, [30])))
    assert "'x' is -9 in 2 rows of the census (areas 'A00', 'A19')" in found
    assert "'persons' is 99 in 1 rows of the census (areas 'A01')" in found


def test_a_code_in_the_census_of_ebp():
    tables = (changed(UNITS, "x", -9), "area", UNITS, "area")
    found = said(lambda: emdi.ebp("y ~ x", *tables, L=1, transformation="log"))
    assert "'x' is -9 in 1 of 600 rows (area 'A00') of pop_data" in found


@pytest.mark.parametrize(("formula", "transform"), [("y ~ x", "log"), ("log(y) ~ x", None)])
def test_incomes_of_one_cent(formula, transform):
    def fit(table):
        return said(lambda: sb.nested_error(formula, table, domain="area", transform=transform))

    assert "'y' is 0.01 in 2 of 600 rows (areas 'A00', 'A10')" in fit(changed(UNITS, "y", 0.01, [0, 300]))
    assert "log scale" not in fit(UNITS)


def test_a_code_that_the_formula_makes_a_category_is_no_fault():
    table = changed(UNITS.with_columns(pl.col("x") // 20), "x", 99, range(0, 600, 7))
    assert "code" not in said(lambda: sb.nested_error("y ~ factor(x)", table, domain="area"))


@pytest.mark.parametrize("typed", ["a", "x"], ids=["as the reference", "as another level"])
def test_a_category_that_only_the_survey_has(typed):
    survey = changed(UNITS, "kind", typed, range(10))
    model = sb.nested_error("y ~ kind", survey, domain="area")
    message = f"kind has the categories '{typed}' in 10 of 600 rows (area 'A00')"
    assert message in said(lambda: sb.greg("y ~ kind", survey, **DESIGN))
    assert message in said(lambda: model.predict(UNITS, indicators="mean", replicates=0))
    # A census of other areas need not have it.
    options = {"indicators": "mean", "replicates": 0, "absent_domains": "fit_only"}
    assert "nowhere" not in said(lambda: model.predict(UNITS[30:], **options))


def doubts(values):
    with collect_warnings(quiet=True) as raised:
        screen(np.asarray(values, dtype=float), "v", lambda rows: f"{rows.sum()} rows")
    return raised


def test_clean_columns_seldom_raise_an_alarm():
    generator = np.random.default_rng(3)
    laws = [
        generator.normal,
        generator.lognormal,
        lambda size: generator.poisson(1, size),
        lambda size: generator.integers(0, 100, size),
        lambda size: generator.integers(-1, 2, size),
        lambda size: generator.lognormal(size=size) * (generator.random(size) < 0.3),
    ]
    alarms = [bool(doubts(law(size=size))) for law in laws for size in (30, 1000) for _ in range(50)]
    assert np.mean(alarms) < 0.015


def test_a_code_among_the_real_values():
    incomes = np.random.default_rng(4).lognormal(11, 0.7, 2000).round()
    assert not doubts(incomes)
    assert "is 99999 in 12 rows" in str(doubts([*incomes, *[99999] * 12])[0])


def test_the_totals_of_tiny_areas_are_no_rounded_zeros():
    totals = np.logspace(0, 7, 30)
    assert (zero_if_rounded((0.1 * totals) ** 2, totals) > 0).all()
    mostly = np.r_[np.full(20, 1e-34), np.full(10, 0.004)]
    assert (zero_if_rounded(mostly, np.full(30, 0.5)) == 0).sum() == 20


@pytest.mark.parametrize("sizes", [[20] * 40, [20] * 38 + [19, 10], [19, 20, 21] * 13 + [2]])
def test_smoothing_with_sizes_that_are_alike(sizes):
    variance = 0.004 * np.random.default_rng(5).chisquare(19, 40) / 19
    variance[-2:] = 0.0004, 1e-35
    table = areas().with_columns(n=np.array(sizes), v=variance)
    smoothed = sb.smooth_variances(table, estimate="y", sample_size="n", **AREA).estimates
    np.testing.assert_allclose(smoothed["mse"] * smoothed["n"], 0.08, rtol=0.1)


def test_options_without_effect():
    table = areas()
    fit = sb.fay_herriot("y ~ x", table, seed=1, replicates=0, progress=False, **AREA)
    assert not any("OptionWarning" in warning for warning in fit.warnings)
    calls = {
        "replicates=500": lambda: sb.fay_herriot("y ~ x", table, replicates=500, **AREA),
        "replicates=50": lambda: sb.direct("y", UNITS, replicates=50),
        "threshold=3000": lambda: sb.direct("y", UNITS, threshold=3000),
        "mse='bootstrap'": lambda: sb.direct("y", UNITS, mse="bootstrap"),
        "dampening=1": lambda: sb.greg("y ~ x", UNITS, dampening=1, **DESIGN),
    }
    for option, call in calls.items():
        assert f"OptionWarning: {option}" in said(call)
    assert "OptionWarning" not in said(
        lambda: sb.stepwise("y ~ x", table, criterion="aicb1", replicates=5, seed=1, **AREA)
    )
    with pytest.raises(sb.InputError, match="replicates"):
        sb.direct("y", UNITS, replicates=["w", "x"])
    with pytest.raises(sb.InputError, match="ratio must be True or False"):
        sb.greg("y ~ x", UNITS, ratio="no", **DESIGN)
