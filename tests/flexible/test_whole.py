"""A map whose areas share a bias says so, at whatever level it is reported."""

import dataclasses

import polars as pl
import pytest

import pysae_bridge as sb
from pysae_native.flexible.census import FlexiblePredictor
from tests.flexible.populations import LINE, SAMPLED, fitted

pytestmark = pytest.mark.filterwarnings("error::pysae_bridge.ModelWarning")
OPTIONS = {"indicators": "head_count", "threshold": LINE, "seed": 1, "threads": 1}


@pytest.fixture(scope="module")
def right():
    return fitted("right", per_area=40, draws=200)


@pytest.fixture
def poorer(monkeypatch):
    """Every simulated income is a little too low: by too little for any one area to show it."""
    scenarios = FlexiblePredictor.scenarios

    def shifted(self, numbers):
        found = scenarios(self, numbers)
        return dataclasses.replace(found, shift=found.shift - 0.09)

    monkeypatch.setattr(FlexiblePredictor, "scenarios", shifted)


@pytest.mark.parametrize("level", ["area", "national"])
def test_a_right_map_passes(right, level):
    place, model = right
    tests = model.predict(place.census, levels=level, **OPTIONS).diagnose()
    assert tests.filter(test="whole:head_count")["p_value"].item() > 0.05


@pytest.mark.parametrize("level", ["area", "national"])
def test_a_shared_bias_is_reported(right, poorer, level):
    place, model = right
    with pytest.warns(sb.ModelWarning, match=r"share a bias.*'head_count'.* \d+\.\d% too high.*benchmark"):
        model.predict(place.census.filter(pl.col("area") < SAMPLED), levels=level, **OPTIONS)
