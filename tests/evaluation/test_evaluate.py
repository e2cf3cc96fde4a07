import multiprocessing
import runpy
import threading
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import pysae_bridge as sb
from pysae_native.evaluation.sampling import Frame


@pytest.fixture(scope="module")
def units():
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(40), rng.integers(5, 30, 40))
    domain = rng.integers(0, 4, cluster.size)
    y = rng.normal(20 + domain + rng.normal(size=40)[cluster], 3)
    return pl.DataFrame(
        {"stratum": cluster % 2, "psu": cluster, "domain": domain, "half": domain // 2, "y": y}
    )


def study(units, estimators=None, **options):
    return sb.evaluate(
        "y", units, domain="domain", estimators=estimators or {}, **{"n": 80, "seed": 1, **options}
    )


@pytest.mark.parametrize(("clustered", "per_cluster"), [(False, None), (True, None), (True, 3)])
def test_weights_are_the_inverse_of_how_often_a_unit_is_drawn(clustered, per_cluster):
    cluster = np.repeat(np.arange(8), [2, 5, 3, 6, 4, 1, 7, 4])
    frame, rng = Frame(cluster % 2, 2, cluster if clustered else None), np.random.default_rng(1)
    weights = np.zeros(len(cluster))
    for _ in range(2000):
        sample = frame.draw(np.array([2, 3]), per_cluster, rng)
        assert len(set(sample.rows)) == len(sample.rows)
        weights[sample.rows] += sample.weights / 2000

    # The rarest unit has probability 1/8, so a standard error of 6%.
    np.testing.assert_allclose(weights, 1, atol=0.2)


def test_scores_of_estimators_with_known_errors(units):
    truth = units.group_by("domain").agg(estimate=pl.mean("y"))

    def too_high(sample):
        value = pl.col("estimate")
        return truth.with_columns(
            estimate=1.1 * value, mse=4.0, lower=value - 1, upper=value - 0.5 + pl.col("domain")
        )

    def too_low(sample):
        return truth.with_columns(pl.col("estimate") * 0.8)

    result = study(units, {"direct": too_low, "high": too_high}, samples=3, by="half")

    high = result.table.filter(estimator="high")
    assert high["group"].to_list() == [0, 1]
    np.testing.assert_allclose(
        high.select("absolute_relative_bias", "relative_rmse", "efficiency"), [[0.1, 0.1, 2]] * 2
    )
    assert high["coverage"].to_list() == [0.5, 1]
    assert result.domains.filter(estimator="high")["estimated_rmse"].to_list() == [2] * 4
    assert result.table.filter(estimator="direct")["missing_intervals"].to_list() == [6, 6]


def test_the_direct_total_has_hidiroglous_conditional_bias(units):
    result = study(units, indicator="total", samples=150)
    rows = result.conditional.filter(pl.col("domain") == 0, pl.col("samples") >= 8)

    assert rows.height >= 5
    expected = units.height / 80 * rows["n"] / (units["domain"] == 0).sum() - 1
    np.testing.assert_allclose(rows["relative_bias"], expected, atol=0.04)
    assert result.conditional["samples"].sum() == 150 * 4


def test_a_two_stage_design_gives_unbiased_totals_and_variances(units):
    result = study(
        units,
        n={1: 15, 0: 12},
        strata="stratum",
        cluster="psu",
        per_cluster=6,
        indicator="total",
        samples=200,
    )

    # 200 samples: the bias is known to 7% of the RMSE, the RMSE to 5%, and coverage to 1% over four domains.
    assert (result.domains["bias"].abs() < 0.22 * result.domains["rmse"]).all()
    np.testing.assert_allclose(result.domains["estimated_rmse"], result.domains["rmse"], rtol=0.15)
    assert 0.91 < result.table["coverage"][0] < 0.97


def test_failures_and_gaps_are_counted(units):
    def fragile(sample, seed):
        if seed % 2:
            raise ZeroDivisionError("odd seed")
        return sb.direct("y", sample.filter(pl.col("domain") > 0), domain="domain", population=units)

    with pytest.warns(
        sb.EstimateWarning, match="'fragile' failed on .* of 12 samples, first with ZeroDivisionError"
    ):
        result = study(units, {"fragile": fragile}, samples=12)

    row, failed = result.table.row(1, named=True), result.failures.height
    assert 0 < failed < 12
    assert (row["failed"], row["warned"], row["missing_estimates"]) == (failed, 12 - failed, 12 + 3 * failed)
    assert row["efficiency"] == pytest.approx(1)


def test_one_seed_gives_one_result_however_the_work_is_shared(units):
    estimators = {"unweighted": partial(sb.direct, "y", domain="domain")}
    alone = study(units, estimators, samples=6, threads=1, seed=None)
    seed = alone.facts["seed"]
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        for sharing in ({"threads": 3}, {"executor": pool}):
            assert study(units, estimators, samples=6, seed=seed, **sharing).domains.equals(alone.domains)
    assert not study(units, estimators, samples=6, seed=seed + 1).domains.equals(alone.domains)


def test_samples_run_at_the_same_time(units):
    meeting = threading.Barrier(2)

    def waits(sample):
        meeting.wait(30)
        return sb.direct("y", sample, domain="domain")

    assert study(units, {"waits": waits}, samples=2, threads=2).failures.is_empty()


def test_an_interrupt_stops_the_study(units):
    calls = []

    def interrupted(sample):
        calls.append(1)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        study(units, {"interrupted": interrupted}, samples=500, threads=1)
    assert len(calls) < 250


def test_progress_plots_and_files(units, capsys, tmp_path):
    result = study(units, indicator="head_count", threshold=21, samples=6, progress=True)

    assert "Samples: done" in capsys.readouterr().err
    assert "absolute_relative_bias" in result.summary()
    assert len(result.plot(path=tmp_path / "study.png").axes) == 3
    assert result.plot("conditional", domain="2").axes[0].get_title("left") == "Relative bias in 2"
    result.write(tmp_path / "study.parquet")
    assert_frame_equal(pl.read_parquet(tmp_path / "study.parquet"), result.table)
    with pytest.raises(sb.InputError, match="not in the study"):
        result.plot("conditional", domain=9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 10_000}, "more units than there are"),
        ({"n": 1, "strata": "stratum"}, "no units in the strata"),
        ({"n": {0: 5}, "strata": "stratum"}, "lacks 1"),
        ({"n": {0: 5}}, "strata="),
        ({"per_cluster": 3}, "cluster="),
        ({"indicator": ["mean", "total"]}, "one indicator"),
        ({"by": "stratum"}, "several values"),
        ({"estimators": {"a": 1}}, "map names to functions"),
        ({"samples": 10**8}, "at most"),
    ],
)
def test_bad_input(units, options, message):
    with pytest.raises(sb.InputError, match=message):
        study(units, **options)


def test_the_example_repeats_hidiroglous_design():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "hidiroglou_study.py"))
    result = example["run_study"](samples=4)

    assert (example["make_population"]().height, result.facts["domains"]) == (1678, 70)
    assert result.table["estimator"].n_unique() == 8
    assert result.table["missing_estimates"].sum() == 0
    assert "of 28 pairs are in his order" in example["compare"](result.table)


def test_the_estimated_rmse_counts_every_reported_mse(units):
    def guess(sample):
        return {"domain": [0, 1], "estimate": [20.0, 21.0], "mse": [4.0, -1.0]}

    scores = study(units, {"guess": guess}, samples=2).domains.filter(estimator="guess")
    assert scores["estimated_rmse"].to_list() == [2.0, None, None, None]
