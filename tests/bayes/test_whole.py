"""A bias that all areas share is reported, and a sound survey raises no alarm."""

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

import pysae_bridge as sb
from pysae_native.design.ratio_bias import ratio_bias

pytestmark = pytest.mark.filterwarnings(
    "ignore::pysae_bridge.EstimateWarning", "error::pysae_bridge.ModelWarning"
)
AREAS, UNITS, SAMPLED = 60, 200, 15


def country(rate, selection, seed=1):
    """The survey and the areas. Chances of selection follow the outcome or, at 0, noise."""
    rng, area = np.random.default_rng(seed), np.repeat(np.arange(AREAS), UNITS)
    x, own, noise = rng.normal(size=AREAS), rng.normal(size=area.size), rng.normal(size=area.size)
    level = (x + rng.normal(size=AREAS))[area]
    y = 1.0 * (rng.random(area.size) < expit(0.4 * level - 1.2)) if rate else np.exp(0.2 * level + 0.8 * own)
    chance = np.exp(0.7 * (selection * (2 * y + 0.7 * own if rate else own) if selection else noise))
    chance = np.minimum(chance / chance.mean() * SAMPLED / UNITS, 1)
    survey = pl.DataFrame({"area": area, "y": y, "w": 1 / chance}).filter(rng.random(area.size) < chance)
    return survey, pl.DataFrame({"area": range(AREAS), "x": x, "units": UNITS})


def fit(survey, areas, rate):
    direct = sb.direct("y", survey, domain="area", weights="w")
    options = {"family": "binomial" if rate else "normal", "size": "units", "draws": 100, "seed": 1}
    return sb.bayes_area("y ~ x", areas, domain="area", direct=direct, **options)


def whole(result, areas):
    return result.aggregate(areas, by=None, size="units").estimates["estimate"].item()


@pytest.mark.parametrize(("rate", "selection", "side"), [(False, 1, "high"), (True, -1, "low")])
def test_weights_that_follow_the_outcome_are_reported_and_the_remedy_works(rate, selection, side):
    survey, areas = country(rate, selection)
    with pytest.warns(sb.ModelWarning, match=rf"weights follow 'mean'.* \d+\.\d% too {side}.*benchmark"):
        found = fit(survey, areas, rate)
    tests = dict(found.diagnose().select("test", "p_value").rows())
    assert tests["ratio_bias"] < 1e-6 and tests["whole"] < 0.05
    surveyed = sb.direct("y", survey, weights="w")
    target = surveyed.estimates["estimate"].item()
    assert selection * (whole(found, areas) / target - 1) > 0.02
    mended = sb.benchmark(found, surveyed, mse="replicates", seed=1)
    assert whole(mended, areas) == pytest.approx(target)


@pytest.mark.parametrize("rate", [False, True])
def test_weights_that_are_only_uneven_raise_no_alarm(rate):
    survey, areas = country(rate, 0)
    assert {"whole", "ratio_bias"} <= set(fit(survey, areas, rate).diagnose()["test"])


def test_the_estimated_bias_is_that_of_the_weighted_means():
    rng, area = np.random.default_rng(1), np.repeat(np.arange(2000), 40)
    # Nine in ten of the sample are cases, but half of the population. A case has a ninth of the weight.
    y = 1.0 * (rng.random(area.size) < 0.9)
    direct = sb.direct("y", {"area": area, "y": y, "w": 9 - 8 * y}, domain="area", weights="w")
    estimated = ratio_bias(direct._influence(np.arange(2000))[0])[0].mean()
    # The formula is of first order, and falls short in small samples.
    assert 0.6 < estimated / (direct.estimates["estimate"].mean() - 0.5) < 1.1
