"""Reporting many small areas costs no step of Python for each of them."""

import sys
import threading
from collections import Counter
from functools import partial

import numpy as np
import polars as pl
import pytest

import pysae_bridge as sb
from pysae_native.indicators.definitions import LINEAR
from pysae_native.unit.census import quadrature, tables

pytestmark = pytest.mark.filterwarnings("ignore::pysae_bridge.SaeWarning")
HOUSEHOLDS = 100_000


@pytest.fixture(scope="module")
def census():
    rng = np.random.default_rng(1)
    cell, x = rng.permutation(HOUSEHOLDS) // 4, rng.normal(size=HOUSEHOLDS)
    income = np.exp(9 + 0.3 * x + rng.normal(0, 0.2, 100)[cell // 250] + rng.normal(0, 0.5, HOUSEHOLDS))
    crossing = rng.integers(0, 25_000, HOUSEHOLDS)
    return pl.DataFrame({"area": cell // 250, "cell": cell, "crossing": crossing, "x": x, "income": income})


def calls_of(function):
    """The calls that the engine's Python makes, on all threads."""
    counts = Counter()

    def count(frame, event, _):
        if event == "call" or event == "c_call":
            counts[threading.get_ident()] += frame.f_globals.get("__name__", "").startswith("pysae_native")

    threading.setprofile(count)
    sys.setprofile(count)
    try:
        function()
    finally:
        sys.setprofile(None)
        threading.setprofile(None)
    return counts.total()


@pytest.mark.parametrize("level", ["cell", "crossing"])
def test_25_000_cells_take_about_as_many_calls_as_100(census, level):
    model = sb.nested_error("income ~ x", census[:2000], domain="area", transform="log")
    options = {"indicators": "all", "threshold": 6e3, "draws": 2, "replicates": 1, "seed": 1}
    few, many = (calls_of(partial(model.predict, census, levels=name, **options)) for name in ("area", level))
    assert many < 2 * few < 25_000


@pytest.mark.parametrize("threshold", [6e3, "line"])
def test_small_cells_share_their_integrals(census, monkeypatch, threshold):
    integrate, points = quadrature.integrals, []
    for module in (quadrature, tables):
        monkeypatch.setattr(
            module, "integrals", lambda *given: points.append(given[0].size) or integrate(*given)
        )
    model = sb.nested_error("income ~ x", census[:2000], domain="area", transform="box_cox", power=0.2)
    model.predict(census.with_columns(line=6e3), levels="cell", threshold=threshold, replicates=0)
    assert 0 < sum(points) < HOUSEHOLDS / 10


@pytest.mark.filterwarnings("ignore::pysae_bridge.SaeWarning")
@pytest.mark.parametrize(
    "fit",
    [
        {"transform": "box_cox", "power": -0.4},
        {"transform": "box_cox", "power": 0.9, "cluster": "village"},
        {"transform": "dual", "power": 0.3, "cluster": "village"},
    ],
)
@pytest.mark.parametrize("clusters", [True, False])
def test_a_models_table_gives_the_households_own_integrals(country, table, fit, clusters):
    """A column of lines takes no table. One household in a hundred lies beyond the table's ends."""
    far = pl.when(pl.col("id") % 100 == 0).then(pl.col("x") * 12).otherwise("x")
    census = country.census.with_columns(x=far, line=6e3).drop([] if clusters else "village")
    options = {"indicators": LINEAR, "household_size": "members", "household_id": "id", "replicates": 0}
    model = country.fit(**fit)
    shared, own = (table(model.predict(census, threshold=line, **options)) for line in (6e3, "line"))
    np.testing.assert_allclose(shared, own, rtol=1e-7)
