"""Fits on the log, arcsine and logit scales."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit

import pysae_bridge as sb
from pysae_native.area.transforms import SCALES, effective_sizes
from tests.area.tables import areas, changed, column, fit


def rates(table, transform, **options):
    return fit(table, "rate ~ x", **{"variance": "rate_v", "transform": transform, **options})


def with_extremes():
    table = changed(changed(areas(), "rate", 0, 0.0), "rate", 1, 1.0)
    return changed(changed(table, "rate_v", 0, 0.0), "rate_v", 1, None)


@pytest.mark.parametrize("name", SCALES)
@pytest.mark.parametrize(
    ("centre", "deviation"), [(0.4, 1e-4), (0.05, 0.2), (1.685, 0.01), (1.5, 0.3), (-1, 1.5)]
)
def test_back_transformation_is_the_integral(name, centre, deviation):
    scale, moments = SCALES[name], (np.array([float(centre)]), np.array([deviation**2]))
    kinks = [z for z in ((edge - centre) / deviation for edge in (0, np.pi / 2)) if abs(z) < 12]

    def expect(function):
        def integrand(z):
            return function(scale.inverse(centre + deviation * z)) * stats.norm.pdf(z)

        return integrate.quad(integrand, -12, 14, points=kinks, epsabs=1e-13, epsrel=1e-12)[0]

    assert scale.mean(*moments)[0] == pytest.approx(expect(lambda y: y), rel=1e-9)
    assert scale.squared_error(np.array([0.3]), *moments)[0] == pytest.approx(
        expect(lambda y: (y - 0.3) ** 2), rel=1e-9
    )


@pytest.mark.parametrize("name", SCALES)
def test_estimates_are_unbiased_and_their_mse_honest_under_the_model(name):
    rng, m = np.random.default_rng(4), 20_000
    x, size = rng.uniform(-1, 1, m), rng.uniform(8, 30, m)
    centre, spread = (0.6 + 0.1 * x, 0.1) if name == "arcsine" else (-1.5 + 0.5 * x, 0.6)
    effect, noise = centre + spread * rng.normal(size=m), 1 / (4 * size) if name == "arcsine" else 5 / size
    truth, y = (
        SCALES[name].inverse(effect),
        SCALES[name].inverse(effect + np.sqrt(noise) * rng.normal(size=m)),
    )
    variance = noise * {"log": y**2, "arcsine": 4 * y * (1 - y), "logit": (y * (1 - y)) ** 2}[name]
    table = pl.DataFrame(
        {"area": range(m), "y": np.where(np.arange(m) % 4, y, np.nan), "v": variance, "x": x, "size": size}
    )
    extra = {"effective_size": "size"} if name == "arcsine" else {}
    result = fit(table, transform=sb.Transform(name, **extra))
    plain = fit(table, transform=sb.Transform(name, bias_corrected=False, **extra))
    error = column(result, "estimate") - truth
    assert abs(error.mean()) < 0.03 * error.std()
    if name != "arcsine":
        assert np.mean(column(plain, "estimate") - truth) < -0.1 * error.std()
    assert column(result, "mse").mean() == pytest.approx(np.mean(error**2), rel=0.08)
    covered = (column(result, "lower") <= truth) & (truth <= column(result, "upper"))
    assert covered.mean() == pytest.approx(0.95, abs=0.01)


@pytest.mark.parametrize("name", ["arcsine", "logit"])
def test_the_bootstrap_mse_is_on_the_original_scale(name):
    analytic = column(rates(areas(), name, method="prasad_rao"), "mse")
    drawn = rates(areas(), name, method="prasad_rao", mse="bootstrap", replicates=150, seed=1)
    assert column(drawn, "mse").mean() == pytest.approx(analytic.mean(), rel=0.15)
    assert "analytic MSE" in drawn.facts["intervals"]


@pytest.mark.parametrize("name", ["arcsine", "logit"])
def test_rates_of_zero_and_one_get_a_named_remedy(name):
    table = with_extremes()
    with pytest.raises(sb.InputError, match=r"exactly 0 or 1.*'A0000', 'A0001'.*extremes='adjust'"):
        rates(table, name)
    with pytest.raises(sb.InputError, match="sample_size="):
        rates(table, sb.Transform(name, extremes="adjust"))
    for remedy, in_sample in (("adjust", True), ("unsampled", False)):
        with pytest.warns(sb.DataWarning, match="exactly 0 or 1"):
            result = rates(table, sb.Transform(name, extremes=remedy), sample_size="n")
        assert result.estimates["in_sample"][0] is in_sample
        assert result.details["direct"][:2].to_list() == [0, 1]
        assert result.estimates["lower"].min() >= 0 and result.estimates["upper"].max() <= 1


def test_the_adjusted_logit_adds_half_a_success_and_half_a_failure():
    table = with_extremes()
    with pytest.warns(sb.DataWarning):
        result = rates(table, sb.Transform("logit", extremes="adjust"), sample_size="n")
    first = result.residuals.row(0, named=True)
    assert expit(first["fitted"] + first["residual"]) == pytest.approx(0.5 / (table["n"][0] + 1))


@pytest.mark.filterwarnings("error")
def test_effective_sizes_replace_the_variances():
    by_size = sb.Transform("arcsine", effective_size="n")
    assert_allclose(
        column(rates(areas(), by_size, variance=None), "mse"), column(rates(areas(), "arcsine"), "mse")
    )
    assert rates(with_extremes(), by_size).estimates["mse"].null_count() == 0


def test_rates_that_the_regression_puts_beyond_one_stay_in_range():
    result = rates(changed(areas(), "x", 4, 40.0), "arcsine")
    assert 0.99 < result.estimates["estimate"][4] <= result.estimates["upper"][4] == 1


@pytest.mark.parametrize(
    ("transform", "value", "message"),
    [
        ("log", 0.0, "positive direct estimates"),
        ("logit", 35.0, "Divide percentages"),
        ("arcsine", -0.1, "0 to 1"),
    ],
)
def test_values_outside_the_scale_are_named(transform, value, message):
    with pytest.raises(sb.InputError, match=message) as raised:
        rates(changed(areas(), "rate", 6, value), transform)
    assert "A0006" in str(raised.value)


def test_an_unsampled_area_does_not_change_the_effective_size_of_a_rate_of_0():
    rate, variance = np.array([0, 0.2, 0.4, np.nan]), np.array([0.01, 0.01, 0.01, np.nan])
    np.testing.assert_allclose(effective_sizes(rate, variance, None), [16, 16, 24, np.nan])
