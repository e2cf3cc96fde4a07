"""Ranked indicators of areas that are too large to sort, when the survey misleads about their incomes."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from pysae_native.census.histograms import Binning
from pysae_native.indicators.definitions import RANKED
from pysae_native.indicators.evaluation import IndicatorGroups

pytestmark = pytest.mark.filterwarnings("ignore::pysae_bridge.SaeWarning")
N = 40_000
RANDOM = np.random.default_rng(1)
TIED = RANDOM.random(N) < 0.7
USUAL = RANDOM.lognormal(9, 0.7, N)


def ranks(bins, values, weights):
    histogram = np.zeros((1, 1, bins.size, 2))
    bins.count(values[None], weights, np.array([0, N]), np.zeros((1, 1), int), histogram)
    found, coarse = bins.ranks(histogram)
    return found[0, 0], coarse.item()


@pytest.mark.parametrize(
    ("survey", "census", "too_coarse"),
    [
        (USUAL, USUAL, False),
        (USUAL**2, USUAL**2, False),
        (1e6 + np.log(USUAL), 1e6 + np.log(USUAL), False),
        (np.where(TIED, 9000 + USUAL / 1e4, USUAL), USUAL, True),
        (np.where(TIED, 9000, USUAL * 1e3), USUAL, True),
        (USUAL**6, USUAL**6, True),
        (USUAL, USUAL * 1e4, True),
        (USUAL, USUAL / 1e4, True),
        (USUAL / 1e5, USUAL - 2000, True),
    ],
)
def test_coarse_histograms_are_known_and_logarithmic_ones_are_close(survey, census, too_coarse):
    weights = 1.0 + np.arange(N) % 5
    exact, bins = (
        IndicatorGroups(np.array([N]), weights, None).ranks(census[None])[0, 0],
        Binning.around(survey),
    )
    found, coarse = ranks(bins, census, weights)
    assert coarse == too_coarse
    if coarse:
        found = ranks(bins.logarithmic(), census, weights)[0]
    assert abs(found[0] - exact[0]) < 1e-4
    # Neighbouring values of a sample of this size are themselves up to 0.2% apart.
    assert_allclose(found[1:], exact[1:], rtol=4e-3)


def test_a_map_is_right_when_most_surveyed_incomes_nearly_tie(make_country, small_blocks, table):
    country = make_country(households=12_000, share=0.05)
    tied = pl.when(pl.col("id") % 10 < 7).then(9000 + pl.col("factor")).otherwise("income")
    model = country.fit(survey=country.survey.with_columns(income=tied))
    options = {
        "indicators": [*RANKED, "head_count"],
        "levels": ["zone", "national"],
        "draws": 3,
        "replicates": 2,
        "seed": 1,
    }
    small_blocks(rows=2000, whole=4000)
    exact = model.predict(country.census, **options)
    small_blocks(rows=2000, whole=4000, gathered=1000)
    binned = model.predict(country.census, **options)
    assert_allclose(table(binned), table(exact), rtol=2e-3)
    # The true poverty line of a replicate is a share of its census's median, which is always binned.
    fixed = model.predict(country.census, threshold=binned.facts["threshold"], **options)
    assert_allclose(table(binned, "mse")[:, :-1], table(fixed, "mse")[:, :-1])
    assert table(binned, "mse")[-1, -1] ** 0.5 < 0.02
