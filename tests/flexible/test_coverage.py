"""The flexible model's intervals cover the truth in populations that break the normal model."""

from contextlib import nullcontext

import polars as pl
import pytest

import pysae_bridge as sb
from tests.flexible.populations import LINE, World, fitted, world

pytestmark = pytest.mark.filterwarnings("error::pysae_bridge.ModelWarning")
OPTIONS = {"indicators": ["mean", "head_count", "gini"], "threshold": LINE, "household_id": "id", "seed": 1}
KINDS = [
    "right",
    "skewed",
    "heavy",
    "unequal",
    "curved",
    "zeros",
    "heaped",
    "negative",
    "informative",
    "clustered",
]


@pytest.mark.parametrize("kind", KINDS)
def test_intervals_cover_nine_in_ten(kind):
    tables = []
    for seed in range(2):
        place, model = fitted(kind, seed)
        # Weights correct most of the selection, not all: the mean of the whole stays about 3% too high.
        biased = pytest.warns(sb.ModelWarning, match="share a bias.*'mean'.*too high")
        with biased if kind == "informative" else nullcontext():
            tables.append(place.beside_truth(model.predict(place.census, threads=1, **OPTIONS)))
    rows = pl.concat(tables)
    assert rows["covers"].mean() >= 0.90
    # Wide intervals would cover too. A normal error is under 0.67 standard errors half of the time.
    ratio = ((pl.col("estimate") - pl.col("truth")).abs() / pl.col("mse").sqrt()).filter("in_sample")
    assert 0.45 < rows.select(ratio.median()).item() < 0.85


def test_a_national_rate_at_a_heap_is_that_of_the_survey():
    place = world("heaped", per_area=40)
    lines = {"on": LINE, "above": LINE + 1}
    result = place.flexible().predict(
        place.census, indicators="head_count", threshold=lines, levels="national", seed=1
    )
    surveyed = [(place.survey["y"] < line).mean() for line in lines.values()]
    assert surveyed[1] - surveyed[0] > 0.1
    # A smooth model would put both rates half way, 0.07 from each.
    assert result.estimates["estimate"].to_list() == pytest.approx(surveyed, abs=0.025)


def test_small_unsampled_areas_are_not_taken_for_average_ones():
    place = world()
    size = 80 - 1.8 * pl.col("area")  # the last areas, which the survey misses, are the smallest and poorest
    population = place.population.filter(pl.col("id") % 80 < size).with_columns(
        pl.col("y") * (size / 40) ** 0.7
    )
    place = World(population, population.join(place.survey.select("id", "w"), on="id"))
    rows = place.beside_truth(place.flexible().predict(place.census, **OPTIONS))
    unsampled = rows.filter(~pl.col("in_sample"), indicator="mean")
    # Average areas would have about three times their true means.
    assert unsampled["estimate"].sum() < 1.6 * unsampled["truth"].sum()
