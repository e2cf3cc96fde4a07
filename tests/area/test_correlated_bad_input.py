"""What the correlated models refuse, and what they say."""

import numpy as np
import polars as pl
import pytest

import pysae_bridge as sb
from pysae_bridge.compat import emdi, sae
from pysae_native.area import spatial as native_spatial
from tests.area import correlated_tables as tables
from tests.area.correlated_tables import (
    changed,
    distance,
    multivariate,
    rao_yu,
    regression,
    space_time,
    spatial,
)

MAP, PAIRS, PANEL, OUTCOMES = tables.on_map(), tables.pairs(42), tables.panel(), tables.two_outcomes()
YEAR = pl.col("year")


def many(count):
    values = np.random.default_rng(0).normal(size=(count, 4))
    return pl.DataFrame(values, ["y", "x", "east", "north"]).with_columns(area=np.arange(count), v=1.0)


def covariance(*rows):
    return pl.DataFrame(rows, ["area", "year", "other", "covariance"], orient="row")


def relabelled(labels):
    return PANEL.with_columns(YEAR.replace_strict(dict(zip(range(2001, 2006), labels.split(), strict=True))))


REFUSED = {
    "lacks 1 of the areas of neighbours: 'zz'": lambda: spatial(MAP, changed(PAIRS, "neighbour", 4, "zz")),
    "of neighbours: 'a024'": lambda: space_time(PANEL, PAIRS),
    "'a000' are listed as their own": lambda: spatial(MAP, changed(PAIRS, "neighbour", 0, "a000")),
    "holds no link": lambda: spatial(MAP, PAIRS.with_columns(weight=0.0)),
    "never matched by position": lambda: spatial(MAP, tables.links(42) * 1.0),
    "cannot hold this map of 6,000 areas": lambda: spatial(
        many(6000), {"a": [0] * 5999, "b": range(1, 6000)}
    ),
    "at most 4,000 areas, not 200,000": lambda: distance(many(200_000)),
    "must name two columns": lambda: distance(MAP, "east"),
    "names 'east' twice": lambda: distance(MAP, ("east", "east")),
    "'east' is missing .*'a003'": lambda: distance(changed(MAP, "east", 3, None)),
    "fewer than three places": lambda: distance(MAP.with_columns(east=1.0, north=2.0)),
    "duplicate rows .*'a001 in 2003'": lambda: rao_yu(pl.concat([PANEL, PANEL[7]])),
    "duplicate rows .*'a000 in 2002'": lambda: regression(pl.concat([PANEL, PANEL[1]])),
    "positive in every sampled area.*'a001'": lambda: rao_yu(changed(PANEL, "v", 7, -1.0)),
    "Use time_effects='independent'": lambda: rao_yu(PANEL.filter(YEAR < 2003)),
    "from 1 of the areas": lambda: rao_yu(PANEL.head(5)),
    "a level of its own": lambda: sb.rao_yu("y ~ area", PANEL, domain="area", period="year", variance="v"),
    "Cannot tell the order": lambda: rao_yu(relabelled("spring summer autumn winter later")),
    "is 89 steps": lambda: rao_yu(relabelled("202011 202012 202101 202102 202103")),
    "is 11 steps": lambda: rao_yu(relabelled("2020M01 2020M02 2021M01 2021M02 2022M01")),
    "periods lacks '2005'": lambda: rao_yu(PANEL, periods=range(2001, 2005)),
    "periods lists '2001' twice": lambda: rao_yu(PANEL, periods=[2001, *range(2001, 2006)]),
    "periods must be a list": lambda: rao_yu(PANEL, periods=[2001, [2002]]),
    "5,000 periods each": lambda: rao_yu(many(10_000).with_columns(year=pl.col("area") // 2)),
    "not positive definite in 24 of 24": lambda: rao_yu(PANEL, sampling_correlation=[0.9, -0.9]),
    "sampling_correlation must be a number": lambda: rao_yu(PANEL, sampling_correlation=1),
    "not positive definite in 1 of 24 areas: 'a003'": lambda: rao_yu(
        PANEL, sampling_covariance=covariance(("a003", 2001, 2002, 5.0))
    ),
    "has the periods '2012'": lambda: rao_yu(
        PANEL, sampling_covariance=covariance(("a003", 2001, 2012, 0.1))
    ),
    "two values for one pair .*'a003'": lambda: rao_yu(
        PANEL, sampling_covariance=covariance(("a003", 2001, 2002, 0.1), ("a003", 2002, 2001, 0.2))
    ),
    "but not both": lambda: rao_yu(PANEL, sampling_correlation=0.1, sampling_covariance=PANEL),
    "no nonparametric bootstrap": lambda: space_time(PANEL, mse=sb.Bootstrap(kind="nonparametric")),
    "replicates must be": lambda: rao_yu(PANEL, replicates=-1),
    "not positive definite in 1 of 40 areas: 'a003'": lambda: multivariate(changed(OUTCOMES, "c", 3, 9.0)),
    "'c' is missing .*'a003'": lambda: multivariate(changed(OUTCOMES, "c", 3, None)),
    "list of 2 to 12 formulas": lambda: multivariate(OUTCOMES, "y ~ x"),
    "an outcome twice": lambda: multivariate(OUTCOMES, ["y ~ x", "y ~ 1"]),
    "lacks the column of variances of 'y2'": lambda: multivariate(OUTCOMES, covariance={"y": "v"}),
    "Fewer than 3 areas": lambda: multivariate(
        changed(changed(OUTCOMES, "y", range(20), None), "y2", range(22, 40), None)
    ),
    "'a000' have no direct estimate": lambda: regression(changed(PANEL, "y", range(5), None)),
    "'x' do not change over time": lambda: regression(PANEL.with_columns(pl.col("x").mean().over("area"))),
    "areas 'a000' exactly": lambda: regression(changed(PANEL, "y", range(3), None)),
    "the same in every area": lambda: sb.spatial_tests(
        "y", MAP.with_columns(y=1.0), domain="area", neighbours=PAIRS
    ),
    "its shape is \\(4, 4\\)": lambda: sae.mseSFH("y ~ x", "v", np.eye(4), data=MAP),
    "proxmat has missing": lambda: sae.mseSFH("y ~ x", "v", np.full((42, 42), np.nan), data=MAP),
    "vardir has 2 values": lambda: sae.mseFH("y ~ x", [1, 2], data=MAP),
    "need 126 rows, but data has 120": lambda: sae.eblupSTFH(
        "y ~ x", 42, 3, "v", tables.links(42), data=PANEL
    ),
    "2 areas with 10,000 periods": lambda: sae.eblupSTFH(
        "y ~ x", 2, 10_000, "v", 1 - np.eye(2), data=many(20_000)
    ),
    "proxmat is a dense matrix": lambda: sae.eblupSFH(
        "y ~ x", "v", np.broadcast_to(0.5, (20_000, 20_000)), data=many(20_000)
    ),
    "36,000,000 weights": lambda: emdi.spatialcor_tests(np.arange(6000), np.broadcast_to(0.5, (6000, 6000))),
    "the limit is 250,000,000": lambda: sae.diagonalizematrix(np.eye(3), 200_000),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(sb.InputError, match=message):
        REFUSED[message]()


def test_a_map_whose_fronts_are_too_large_is_refused(monkeypatch):
    monkeypatch.setattr(native_spatial, "MAX_STORED_ENTRIES", 5000)
    with pytest.raises(sb.InputError, match="cannot hold this map of 300 areas"):
        spatial(tables.on_map(300))


def test_coordinates_in_degrees_are_a_warning():
    with pytest.warns(sb.DataWarning, match="look like degrees"):
        distance(MAP.rename({"east": "lon_dd", "north": "LAT_dd"}), ("lon_dd", "LAT_dd"))
