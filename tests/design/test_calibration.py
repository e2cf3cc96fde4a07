import numpy as np
import polars as pl
import pytest

import pysae_bridge as sb


def margins(units):
    return {name: dict(units[name].value_counts().iter_rows()) for name in ("group", "region")} | {
        "x": units["x"].sum()
    }


@pytest.mark.parametrize(("method", "bounds"), [("linear", None), ("raking", None), ("logit", (0.7, 1.3))])
@pytest.mark.parametrize("unit", [1, 1e-6, 1e9])
def test_totals_are_met_in_any_unit(survey, units, method, bounds, unit):
    survey, units = (table.with_columns(pl.col("x") * unit) for table in (survey, units))
    found = sb.calibrate(
        "~ group + region + x", survey, weights="w", totals=margins(units), method=method, bounds=bounds
    )

    assert found.weights.dot(survey["x"]) == pytest.approx(units["x"].sum(), rel=1e-10)
    assert found.weights.filter(survey["group"] == "a").sum() == pytest.approx((units["group"] == "a").sum())
    ratio = found.weights / survey["w"]
    assert bounds is None or bounds[0] < ratio.min() < ratio.max() < bounds[1]


def test_raking_is_iterative_proportional_fitting_even_from_afar(survey, units):
    known = margins(units)
    del known["x"]
    weights = np.ones(survey.height)
    for _ in range(50):
        for name, margin in known.items():
            for level, count in margin.items():
                rows = (survey[name] == level).to_numpy()
                weights[rows] *= count / weights[rows].sum()

    found = sb.calibrate(
        "~ group + region", survey.with_columns(w=1e-4), weights="w", totals=known, method="raking"
    )
    np.testing.assert_allclose(found.weights, weights, rtol=1e-9)


def test_every_form_of_per_domain_totals_gives_the_same_weights(survey, units):
    cells = units.group_by("region", "group").agg(pl.mean("x"), N=pl.len())
    mapping = {
        key: {"group": margins(part)["group"], "x": part["x"].sum()}
        for (key,), part in units.group_by("region")
    }
    table = units.group_by("region").agg(
        pl.sum("x"), N=pl.len(), groupb=(pl.col("group") == "b").sum(), groupc=(pl.col("group") == "c").sum()
    )
    forms = [{"population": cells, "size": "N"}, {"totals": mapping}, {"totals": table, "size": "N"}]
    expected = sb.calibrate("~ region * (group + x)", survey, weights="w", population=units).weights

    for form in forms:
        found = sb.calibrate("~ group + x", survey, weights="w", domain="region", **form)
        np.testing.assert_allclose(found.weights, expected, rtol=1e-10)


def test_names_with_spaces_and_numeric_categories(survey):
    data = survey.rename({"x": "farm size", "group": "age group"})
    known = {
        "farm size": 19_000,
        "age group": {"a": 700, "b": 800, "c": 900},
        "stratum": {0: 800, 1: 800, 2: 800},
    }
    found = sb.calibrate("~ `farm size` + `age group` + factor(stratum)", data, weights="w", totals=known)

    np.testing.assert_allclose(found.totals["after"], [2400, 19_000, 800, 900, 800, 800])


def test_a_calibrated_total_has_no_variance(survey, units):
    weights = sb.calibrate("~ x", survey, weights="w", population=units)
    with pytest.warns(sb.EstimateWarning, match="calibrated on this outcome"):
        result = sb.direct("x", survey, weights=weights, cluster="psu", indicators="total")

    assert result.estimates["mse"][0] == 0


def test_dropped_rows_keep_their_place(survey, units):
    data = survey.with_columns(x=pl.when(pl.int_range(pl.len()) != 3).then("x"))
    with pytest.warns(sb.DataWarning, match="Dropped 1 of"):
        found = sb.calibrate("~ x", data, weights="w", population=units, missing="drop")

    assert found.weights.is_null().arg_true().to_list() == [3]
    total = sb.direct("y", data.to_pandas(), weights=found, indicators="total").estimates["estimate"][0]
    assert total == pytest.approx((found.weights * data["y"]).sum())


@pytest.mark.parametrize("other", [pl.DataFrame.reverse, pl.DataFrame.head, lambda table: table.drop("x")])
def test_weights_refuse_other_rows(survey, units, other):
    weights = sb.calibrate("~ x", survey, weights="w", population=units)
    with pytest.raises(sb.InputError, match="calibrated on other rows"):
        sb.direct("y", other(survey), weights=weights)


def test_negative_weights_are_named(survey):
    with pytest.warns(sb.DataWarning, match="not positive"):
        weights = sb.calibrate("~ x", survey, weights="w", totals={"N": 2400, "x": 30_000}, size="N")
    with pytest.raises(sb.InputError, match="need positive weights"):
        sb.direct("y", survey, weights=weights, indicators="median")


GROUPS = {"a": 800, "b": 800, "c": 800}


@pytest.mark.parametrize(
    ("formula", "totals", "options", "message"),
    [
        ("~ group", {"group": GROUPS | {"d": 5}}, {}, "'groupd'.*empty post-stratum"),
        ("~ group", {"group": {"a": 800, "c": 800}}, {}, "lacks .*'groupb'"),
        ("~ group", {"group": GROUPS, "x": 1}, {}, "'x'.*add the term"),
        (
            "~ group + region",
            {"group": GROUPS, "region": {"north": 1200, "south": 1201}},
            {},
            "contradict.*2,401",
        ),
        ("~ group", {"group": GROUPS, "N": 2500}, {"size": "N"}, "contradict.*population size"),
        ("~ x + I(2 * x) - 1", {"x": 19_000, "I(2 * x)": 39_000}, {}, "contradict each other"),
        (
            "~ group + x",
            {"group": GROUPS, "x": 25_000},
            {"method": "logit", "bounds": (0.9, 1.1)},
            "Widen the bounds",
        ),
        ("~ group + x", {"group": GROUPS, "x": 1}, {"method": "raking"}, "with positive weights"),
        ("~ x", {"x": 19_000}, {}, "population size"),
        ("~ stratum", {"stratum": {0: 8, 1: 8, 2: 8}}, {}, "factor.stratum"),
        ("~ group", {"group": GROUPS}, {"bounds": (0.5, 2)}, "takes no bounds"),
        ("~ group", {"group": GROUPS}, {"method": "logit", "bounds": (1.5, 2)}, "lower bound"),
        (
            "~ group",
            {key: {"group": GROUPS} for key in ("north", "south", "east")},
            {"domain": "region"},
            "'east'",
        ),
        ("~ group", {"north": {"group": GROUPS}}, {"domain": "region"}, "lacks 1 .*'south'"),
        ("~ group", None, {}, "either as totals"),
    ],
)
def test_bad_input(survey, formula, totals, options, message):
    with pytest.raises(sb.InputError, match=message):
        sb.calibrate(formula, survey, weights="w", totals=totals, **options)


def test_an_empty_cell_of_one_domain_is_named(survey, units):
    data = survey.filter((pl.col("domain") != "C") | (pl.col("group") != "b"))
    with pytest.raises(sb.InputError, match="'groupb' in 'C': a post-stratum is empty"):
        sb.calibrate("~ group", data, weights="w", population=units, domain="domain")
