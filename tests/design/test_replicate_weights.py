import pickle
import re

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

import pysae_bridge as sb
from pysae_bridge.cli._app import app
from pysae_native.design import replicate_weights

JACKKNIFE = sb.ReplicateWeights("^r[0-9]+$", "jk1")
NAMES = [f"r{r}" for r in range(1, 20)]


@pytest.fixture(scope="module")
def replicated(survey):
    """A jackknife that leaves out each of the 19 clusters in turn."""
    number = pl.col("psu").rank("dense")
    return survey.with_columns((pl.col("w") * (number != r) * 19 / 18).alias(f"r{r}") for r in range(1, 20))


def run(data, y="y", replicates=JACKKNIFE, **options):
    return sb.direct(y, data, **{"domain": "domain", "weights": "w", **options}, replicate_weights=replicates)


def test_the_jackknife_of_a_total_is_its_design_covariance(replicated):
    ours = run(replicated, indicators="total", intervals="t")
    usual = sb.direct(
        "y", replicated, domain="domain", weights="w", cluster="psu", indicators="total", intervals="t"
    )
    np.testing.assert_allclose(ours.covariance(), usual.covariance(), rtol=1e-9)
    np.testing.assert_allclose(ours.estimates["upper"], usual.estimates["upper"])
    assert ours.details["clusters"].equals(usual.details["clusters"])
    np.testing.assert_allclose(ours._components.within_squares, usual._components.within_squares)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(ours)).covariance(), ours.covariance())


def test_factors_lists_rounding_and_row_order_change_nothing(replicated):
    expected = run(replicated, indicators=["mean", "gini", "median", "head_count"])
    factors = replicated.with_columns(pl.col(NAMES) / pl.col("w")).sample(fraction=1, shuffle=True, seed=1)
    listed = sb.ReplicateWeights(NAMES[::-1], "jk1", factors=True)
    found = run(factors, replicates=listed, indicators=["mean", "gini", "median", "head_count"])
    np.testing.assert_allclose(found.estimates["mse"], expected.estimates["mse"], rtol=1e-8)
    rounded = run(replicated.with_columns((pl.col("w", *NAMES) * 100).round().cast(pl.Int32)))
    assert rounded.details["clusters"].equals(run(replicated).details["clusters"])


def test_threads_and_blocks_change_nothing(replicated, monkeypatch):
    expected = run(replicated)
    monkeypatch.setattr(replicate_weights, "_VALUES_PER_THREAD", 1)
    monkeypatch.setattr(replicate_weights, "_BLOCK", 64)
    found = run(replicated)
    np.testing.assert_allclose(found.covariance(), expected.covariance(), rtol=1e-9)
    assert found.details["clusters"].equals(expected.details["clusters"])


def test_a_function_is_computed_again_in_each_replicate(replicated):
    result = run(replicated, indicators=["mean", {"own": lambda y, weights: weights @ y / weights.sum()}])
    mse = result.estimates["mse"].to_numpy()
    np.testing.assert_allclose(mse[::2], mse[1::2])


def test_calibration_reaches_every_replicate(replicated, units):
    options = {"weights": "w", "population": units, "method": "raking"}
    both = sb.calibrate("~ group + x", replicated, replicate_weights=JACKKNIFE, **options)
    np.testing.assert_allclose(
        replicated["x"].to_numpy() @ both.replicate_weights.to_numpy(), units["x"].sum()
    )
    later = run(replicated, weights=sb.calibrate("~ group + x", replicated, **options))
    np.testing.assert_allclose(
        run(replicated, weights=both, replicates=None).estimates["mse"], later.estimates["mse"]
    )


def test_a_replicate_that_empties_a_domain_is_named(replicated):
    first = replicated["psu"].min()
    data = replicated.with_columns(
        domain=pl.when(pl.col("psu") == first).then(pl.lit("Z")).otherwise("domain")
    )
    with pytest.warns(sb.EstimateWarning) as caught:
        result = run(data)
    assert any(re.search("'r1' leave 1 area \\('Z'\\) empty", str(warning.message)) for warning in caught)
    assert result.estimates["mse"].is_null().to_list() == [False] * 8 + [True]


def test_a_wrong_kind_is_noticed(replicated):
    assert run(replicated).warnings == ()
    with pytest.warns(sb.DataWarning, match="do not look like kind='bootstrap'"):
        run(replicated, replicates=sb.ReplicateWeights(NAMES, "bootstrap"))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.drop(NAMES), {}, "matches no column"),
        (lambda d: d.drop("r7"), {}, "gaps: the numbers '7'"),
        (lambda d: d.with_columns(r3=pl.when(pl.col("x") > 3).then("r3")), {}, "'r3' is missing"),
        (lambda d: d.with_columns(r20=pl.col("psu") * 99), {}, "'r20' do not resemble"),
        (lambda d: d.with_columns(pl.col(NAMES) / pl.col("w")), {}, "do not resemble.*factors=True"),
        (lambda d: d.with_columns(w=pl.col("w").reverse()), {}, "do not resemble weights='w'"),
        (lambda d: d.with_columns(pl.col("w").alias(name) for name in NAMES), {}, "all equal"),
        (
            lambda d: d,
            {"replicates": sb.ReplicateWeights(NAMES, "jk1", factors=True)},
            "leave factors=True out",
        ),
        (
            lambda d: d,
            {"replicates": sb.ReplicateWeights(NAMES, "jkn", replicate_scales=[1, 1])},
            "2 values for 19",
        ),
        (lambda d: d, {"replicates": NAMES}, "sb.ReplicateWeights"),
        (lambda d: d, {"weights": None}, "Pass weights="),
        (lambda d: d, {"cluster": "psu"}, "cluster= would not be used"),
        (lambda d: d, {"indicators": "gini", "mse": "bootstrap"}, "Leave mse='bootstrap' out"),
        (lambda d: d, {"indicators": {"top": np.max}}, "takes no weights"),
    ],
)
def test_bad_replicates(replicated, change, options, message):
    with pytest.raises(sb.InputError, match=message):
        run(change(replicated), **options)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("r", "fay"), {}, "needs rho="),
        (("r", "brr"), {"rho": 0.5}, "no other kind"),
        (("r", "jkn"), {}, "needs replicate_scales="),
        (("r[", "brr"), {}, "no regular expression"),
        ((["r1", "r1"], "brr"), {}, "none twice"),
    ],
)
def test_bad_descriptions(arguments, options, message):
    with pytest.raises(sb.InputError, match=message):
        sb.ReplicateWeights(*arguments, **options)


def test_the_command_and_a_job_give_the_same_figures(replicated, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    replicated.write_csv("survey.csv")
    (tmp_path / "job.toml").write_text(
        """format_version = 1
        inputs = { survey = "survey.csv" }
        [steps.rates]
        call = "direct"
        y = "y"
        data = "@survey"
        domain = ["region", "group"]
        denominator = "x"
        where = "x > 3"
        weights = "w"
        replicate_weights = { ReplicateWeights = { columns = "^r[0-9]+", kind = "jk1" } }
        write = { estimates = "job.csv" }
        """
    )
    command = "direct y survey.csv --domain region --domain group --denominator x --where x>3 --weights w"
    command += " --replicate-weights ^r[0-9]+ --replicate-kind jk1 --output command.csv"
    expected = run(replicated, domain=["region", "group"], denominator="x", where="x > 3").estimates
    for line, path in ((command, "command.csv"), ("run job.toml", "job.csv")):
        done = CliRunner().invoke(app, line.split(), catch_exceptions=False)
        assert done.exit_code == 0, done.output
        found = pl.read_csv(path)
        assert found.select("domain", "region", "group").equals(expected.select("domain", "region", "group"))
        np.testing.assert_allclose(found["mse"], expected["mse"])
