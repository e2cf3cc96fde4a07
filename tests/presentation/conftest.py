"""Results made by hand, so that every plotted figure is known."""

import numpy as np
import polars as pl
import pytest

import pysae_bridge as sb
from pysae_bridge._results import coefficient_table, estimate_table

AWKWARD = ["<script>alert(1)</script>", r"$\nosuch{$", "_first", "Ñandú & <b>"]


def make_result(count=12, unsampled=2):
    """Each model MSE is a quarter of the direct variance; the last areas are unsampled."""
    random = np.random.RandomState(3)
    labels = pl.Series([*AWKWARD, *(f"A{i:05d}" for i in range(count))][:count])
    sampled = np.arange(count) < count - unsampled
    estimate = random.uniform(90, 110, count)
    mse = (estimate * np.linspace(0.05, 0.4, count)) ** 2
    errors = random.normal(size=count)
    direct = pl.DataFrame({"direct": estimate + 5 * errors, "direct_variance": 4 * mse})
    checks = {"domain": labels, "fitted": estimate, "standardised": errors, "influence": errors**2}
    return sb.FitResult(
        title="A <i>model</i>",
        facts={"formula": "y ~ <x>"},
        warnings=("DataWarning: mind <this>",),
        estimates=estimate_table(labels, "mean", estimate, mse, np.arange(count)[::-1] * sampled, sampled),
        details=direct.select(pl.when(pl.Series(sampled)).then(pl.all())),
        coefficients=coefficient_table(["slope"], np.array([2.5]), np.eye(1)),
        variance_components={"area": 3.5},
        converged=True,
        residuals=pl.DataFrame(checks).filter(sampled),
        effects=pl.DataFrame({"domain": labels, "standardised": -errors}).filter(sampled),
    )


@pytest.fixture
def made():
    return make_result


@pytest.fixture
def result():
    return make_result()


@pytest.fixture
def shapes(result):
    """A square an area, in the reverse of the result's order."""
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    y, x = np.divmod(np.arange(12), 4)
    labels = result.estimates["domain"].to_list()
    return geopandas.GeoDataFrame({"id": labels}, geometry=shapely.box(x, y, x + 1, y + 1), crs=3035)[::-1]
