"""Transformations, and the choice of their parameter."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import pysae_bridge as sb
from pysae_native.unit.fitting import Refitter
from pysae_native.unit.model import FitOptions
from pysae_native.unit.transformations import Transformation, shift_for

Y = np.array([0.3, 1.0, 7.5, 900.0])
CASES = [
    (Transformation(), Y),
    (Transformation("log", shift=2.0), np.log(Y + 2)),
    (Transformation("shifted_log", shift=5.0), np.log(Y + 5)),
    (Transformation("box_cox", 0.4, 1.0), ((Y + 1) ** 0.4 - 1) / 0.4),
    (Transformation("box_cox", -0.6), (Y**-0.6 - 1) / -0.6),
    (Transformation("box_cox", 0.0), np.log(Y)),
    (Transformation("dual", 0.7), (Y**0.7 - Y**-0.7) / 1.4),
    (Transformation("dual", 0.0), np.log(Y)),
]


@pytest.mark.parametrize(("transformation", "expected"), CASES)
def test_values_inverse_and_slope(transformation, expected):
    assert_allclose(transformation.forward(Y), expected, rtol=1e-13)
    assert_allclose(transformation.inverse(expected), Y, rtol=1e-12)
    slope = (transformation.forward(Y * 1.00001) - transformation.forward(Y * 0.99999)) / (2e-5 * Y)
    assert_allclose(transformation.mean_log_slope(Y), np.log(slope).mean(), atol=1e-8)


def test_values_outside_the_range_stay_on_their_tail():
    assert Transformation("box_cox", 0.5, 3.0).inverse(-2.5) == -3
    assert Transformation("box_cox", -0.5).inverse(2.5) == np.inf
    assert Transformation("box_cox", 0.5).forward(-1.0) == Transformation("box_cox", 0.5).bounds[0] == -2
    assert (shift_for(Y), shift_for(Y - 1)) == (0, 1.7)


def skewed(transformation):
    random = np.random.RandomState(1)
    area, x = np.repeat(np.arange(60), 40), random.normal(size=2400)
    t = 4 + 0.5 * x + 0.3 * random.normal(size=60)[area] + 0.4 * random.normal(size=2400)
    return pl.DataFrame({"area": area, "x": x, "y": transformation.inverse(t)})


@pytest.mark.parametrize(
    ("truth", "option", "value", "error"),
    [
        (Transformation("box_cox", 0.4), "power", 0.4, 0.1),
        (Transformation("box_cox", -0.1), "power", -0.1, 0.04),
        (Transformation("dual", 0.5), "power", 0.5, 0.1),
        (Transformation("shifted_log", shift=25.0), "shift", 25.0, 1.5),
    ],
)
def test_reml_recovers_the_parameter(truth, option, value, error):
    survey = skewed(truth)

    def fit(**given):
        return sb.nested_error("y ~ x", survey, domain="area", transform=truth.name, **given)

    model = fit()
    found = model.facts[option]
    assert abs(found - value) < error and not model.on_boundary
    for other in (found * 0.999, found * 1.001):
        assert fit(**{option: other}).diagnostics["log_likelihood"] < model.diagnostics["log_likelihood"]
    emdi = Refitter(model._fit.sample, FitOptions(transform=truth.name, search="emdi")).fit(
        model._fit.response
    )
    chosen = emdi.parameters.transformation
    assert_allclose(chosen.shift if option == "shift" else chosen.parameter, found, atol=2e-4)


@pytest.mark.parametrize("unit", [1e-12, 1e-4, 1e6, 1e18])
def test_the_parameter_follows_the_unit(unit):
    survey = skewed(Transformation("box_cox", 0.3))
    for transform, option, factor in (("box_cox", "power", 1), ("shifted_log", "shift", unit)):
        plain, scaled = (
            sb.nested_error("y ~ x", survey.with_columns(pl.col("y") * u), domain="area", transform=transform)
            for u in (1, unit)
        )
        assert_allclose(scaled.facts[option], plain.facts[option] * factor, rtol=1e-6)


def test_an_end_of_the_interval_is_flagged_unless_it_is_the_logarithm():
    survey = skewed(Transformation("box_cox", -0.1))
    with pytest.warns(sb.BoundaryWarning, match=r"0\.5 to 1"):
        model = sb.nested_error("y ~ x", survey, domain="area", transform="box_cox", power=(0.5, 1))
    assert model.facts["power"] == 0.5 and model.on_boundary
    for transform, option in (("dual", "power"), ("shifted_log", "shift")):
        model = sb.nested_error("y ~ x", survey, domain="area", transform=transform)
        assert model.facts[option] == 0 and not model.on_boundary and not model.warnings


@pytest.mark.parametrize("transform", ["box_cox", "dual", "shifted_log"])
def test_bootstrap_refits_choose_their_own_parameter(tables, transform):
    sample, y = (getattr(tables.fit()._fit, part) for part in ("sample", "response"))
    refitter = Refitter(sample, FitOptions(transform=transform, shift=None))
    responses = np.array([y**2, y**3 - 500, y**1.5])
    together = refitter.fit_original(responses)
    assert len({each.transformation for each in together}) == 3
    for found, response in zip(together, responses, strict=True):
        assert_allclose(found.coefficients, refitter.fit(response).parameters.coefficients, rtol=1e-5)
