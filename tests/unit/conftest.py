"""Generated surveys for the unit-level tests."""

import numpy as np
import polars as pl
import pytest

import pysae_bridge as sb

# Every way to fit, as options of nested_error on the tables of `make_tables`.
FITS = {
    "reml": {},
    "ml": {"method": "ml"},
    "henderson": {"method": "henderson"},
    "factors": {"variance_factor": "k"},
    "ml-factors": {"method": "ml", "variance_factor": "k"},
    "henderson-factors": {"method": "henderson", "variance_factor": "k"},
    "pseudo": {"weights": "w"},
    "pseudo-henderson": {"weights": "w", "method": "henderson"},
    "pseudo-factors": {"weights": "w", "variance_factor": "k"},
    "iwee": {"weights": "w", "method": "iwee"},
    "iwee-clusters": {"weights": "w", "method": "iwee", "cluster": "village"},
    "ell": {"weights": "w", "method": "ell", "cluster": "village"},
    "ell-areas": {"weights": "w", "method": "ell"},
    "ell-heteroscedastic": {
        "weights": "w",
        "method": "ell",
        "cluster": "village",
        "heteroscedasticity": "~ z",
    },
    "alpha": {"weights": "w", "method": "henderson", "heteroscedasticity": "~ z"},
    "pwigls": {"weights": "w", "method": "pwigls", "cluster": "village"},
    "survey-regression": {"weights": "w", "method": "survey_regression", "cluster": "village"},
    "two-fold": {"cluster": "village"},
    "two-fold-ml": {"cluster": "village", "method": "ml"},
    "two-fold-henderson": {"cluster": "village", "method": "henderson", "variance_factor": "k"},
    "two-fold-pseudo": {"cluster": "village", "weights": "w"},
    "clusters-alone": {"cluster": "village", "area_effect": False},
}


class UnitTables:
    """A census with y ~ x + z (z describes whole areas), a sample of it, and its means.

    The last two areas are unsampled, and the first has one sampled unit.
    """

    def __init__(self, seed=0, areas=14, area_sd=0.8, cluster_sd=0.6):
        random = np.random.RandomState(seed)
        village_area = np.repeat(np.arange(areas), random.randint(4, 7, areas))
        village = np.repeat(np.arange(village_area.size), random.randint(8, 16, village_area.size))
        area, n = village_area[village], village.size
        x, z = random.normal(size=n) + random.normal(size=areas)[area], random.normal(size=areas)[area]
        k = random.uniform(0.5, 2, n)
        effects = area_sd * random.normal(size=areas)[area] + cluster_sd * random.normal(size=n)[village]
        y = 10 + 2 * x - z + effects + np.sqrt(k) * random.normal(size=n)
        rank = np.arange(village_area.size) - np.searchsorted(village_area, village_area)
        self.census = pl.DataFrame(
            {"id": np.arange(n), "area": area + 101, "village": rank[village], "x": x, "z": z, "k": k, "y": y}
        ).with_columns(income=(pl.col("y") / 5).exp())
        self.chosen = (rank[village] < 3) & (random.uniform(size=n) < 0.4) & (area > 0) & (area < areas - 2)
        self.chosen[0] = True
        survey = self.census.filter(self.chosen).with_columns(w=random.uniform(1, 8, self.chosen.sum()))
        self.survey = survey[random.permutation(survey.height)]

    def means(self, options=()):
        by = ["area", "village"] if "cluster" in options else ["area"]
        return self.census.group_by(by).agg(pl.col("x", "z", "k").mean(), N=pl.len()).sort(by)

    def fit(self, formula="y ~ x + z", **options):
        return sb.nested_error(formula, self.survey, domain="area", **options)


@pytest.fixture(scope="session")
def make_tables():
    return UnitTables


@pytest.fixture(scope="session")
def tables():
    return UnitTables()


@pytest.fixture(params=FITS)
def options(request):
    return dict(FITS[request.param])
