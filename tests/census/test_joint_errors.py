"""The replicates that a map keeps, its totals, and several poverty lines in one run."""

import pickle
import shutil
import tempfile
from errno import ENOSPC

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy.sparse import csr_array, eye_array

import pysae_bridge as sb
from pysae_bridge.census import _checkpoint, _replicates
from tests.census import test_long_runs as long_runs

OPTIONS = {
    "indicators": ["head_count", "total:head_count", "gini", "total"],
    "threshold": 6e3,
    "levels": ["area", "national"],
    "household_size": "members",
    "seed": 1,
}
FIGURES = ["estimate", "mse", "lower", "upper"]


def replicates(result):
    return np.concatenate([batch.errors for batch in result._record.errors.batches])


@pytest.mark.parametrize("more", [{"replicates": 30, "draws": 2}, {"method": "ell", "draws": 30}])
def test_the_kept_replicates_give_the_mse_and_add_up_over_levels(country, model, more):
    result = model.predict(country.census, **OPTIONS, **more)
    rows, errors = result.estimates, result._record.errors
    divisor = 29 if errors.posterior else 30
    variance = errors.variance(eye_array(rows.height, format="csr"))
    assert_allclose(variance * 30 / divisor, rows["mse"], rtol=1e-9)

    poor = (rows["indicator"] == "total:head_count").to_numpy()
    areas = poor & (rows["level"] == "area").to_numpy()
    summed = errors.variance(csr_array(areas[None] * 1.0))
    assert_allclose(summed, variance[poor & ~areas], rtol=1e-9)
    assert result._record.cells["size"].sum() == country.census["members"].sum()


def test_totals_are_rates_times_sizes(country, model):
    result = model.predict(country.census, **OPTIONS | {"indicators": ["total", "mean"]}, replicates=10)
    rows = result.estimates.hstack(result.details)
    total, mean = rows.filter(indicator="total"), rows.filter(indicator="mean")
    assert_allclose(mean["size"][-1], country.census["members"].sum())
    for name in [*FIGURES, "direct", "direct_variance"]:
        power = 2 if name in ("mse", "direct_variance") else 1
        assert_allclose(total[name], mean[name] * mean["size"] ** power, rtol=1e-12)
    with pytest.raises(sb.InputError, match="The totals are 'total', 'total:head_count'"):
        model.predict(country.census, indicators="total:gini")


def test_replicates_beyond_the_memory_limit_go_to_disk_and_pickle(country, model, monkeypatch):
    options = OPTIONS | {"replicates": 60, "draws": 1}
    expected = replicates(model.predict(country.census, **options))
    monkeypatch.setattr(_replicates, "MEMORY_LIMIT", 16_000)
    result = model.predict(country.census, **options)
    assert len(result._record.errors.batches.batches._in_memory) == 1
    assert np.array_equal(replicates(result), expected)
    assert np.array_equal(replicates(pickle.loads(pickle.dumps(result))), expected)


def test_a_full_disk_costs_the_joint_errors_but_not_the_map(country, model, monkeypatch):
    def full(**_):
        raise OSError(ENOSPC, "No space left on device")

    monkeypatch.setattr(_replicates, "MEMORY_LIMIT", 0)
    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    with pytest.warns(sb.EstimateWarning, match="replicates cannot be kept.*TMPDIR"):
        result = model.predict(country.census, replicates=10, seed=1)
    assert result._record.errors is None and result.estimates["mse"].null_count() == 0


def test_a_checkpoint_keeps_the_replicates(country, model, tmp_path):
    long_runs.interrupt(model, country.census, tmp_path, seed=1)
    resumed = model.predict(country.census, checkpoint=tmp_path, **long_runs.OPTIONS)
    assert np.array_equal(
        replicates(resumed), replicates(model.predict(country.census, seed=1, **long_runs.OPTIONS))
    )

    shutil.copy(tmp_path / "replicates-0000.npz", tmp_path / "replicates-0001.npz")
    with pytest.raises(sb.InputError, match=r"replicates-0001.npz' is damaged or missing"):
        model.predict(country.census, checkpoint=tmp_path, **long_runs.OPTIONS)


@pytest.mark.parametrize(("version", "kept"), [(1, 35), (2, 60)])
def test_stored_checkpoints_give_the_replicates_that_they_have(country, tmp_path, version, kept):
    folder = shutil.copytree(long_runs.STORED.with_name(f"checkpoint-{version}"), tmp_path / "run")
    assert _checkpoint.load_checkpoint(folder).replicated.done == 25
    model, census = long_runs.stored_run(country)
    resumed = model.predict(census, checkpoint=folder, **long_runs.OPTIONS)
    expected = replicates(model.predict(census, seed=1, **long_runs.OPTIONS))
    # The stored replicates were refitted on another machine, where the search may end a little apart.
    assert_allclose(replicates(resumed), expected[-kept:], atol=1e-6)


def test_several_lines_give_what_each_gives_alone(country, model, small_blocks):
    small_blocks()

    def below(y, threshold):
        return np.mean(y < threshold)

    lines = {"low": 5e3, "relative": sb.MedianShare(0.7)}
    options = {"levels": ["area", "zone"], "draws": 2, "replicates": 10, "seed": 1}
    options["indicators"] = ["mean", "poverty_gap", "total:head_count", below]
    together = model.predict(country.census, threshold=lines, **options)
    assert together.estimates["indicator"][:3].to_list() == [
        "mean",
        "poverty_gap:low",
        "poverty_gap:relative",
    ]
    assert together.facts["threshold low"] == 5e3
    for label, line in lines.items():
        alone = model.predict(country.census, threshold=line, **options)
        names = pl.col("indicator")
        rows = together.estimates.hstack(together.details).filter(
            names.str.ends_with(label) | (names == "mean")
        )
        rows = rows.with_columns(names.str.strip_suffix(f":{label}"))
        assert_frame_equal(rows, alone.estimates.hstack(alone.details), rel_tol=1e-9)


def test_lines_may_be_columns_and_need_distinct_names(country, model, table):
    census = country.census.with_columns(upper=2 * pl.col("line"))
    options = {"indicators": "head_count", "replicates": 0}
    result = model.predict(census, threshold=["line", 6000, "upper"], **options)
    assert result.estimates["indicator"][:2].to_list() == ["head_count:line", "head_count:6000"]
    alone = [table(model.predict(census, threshold=line, **options)) for line in ("line", 6000, "upper")]
    assert_allclose(table(result), np.hstack(alone), rtol=1e-12)
    for lines in ([], [6000, 6000.0]):
        with pytest.raises(sb.InputError, match="each once"):
            model.predict(census, threshold=lines, **options)
