"""compat.emdi's `fh` where R is wrong, and on bad input. Agreement with R is in the validation cases."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysae_bridge as sb
from pysae_bridge import compat
from pysae_bridge.compat import emdi
from pysae_bridge.compat._differences import differences_met
from tests.area.tables import areas, column, fit

pytestmark = pytest.mark.filterwarnings("ignore::pysae_native.errors.EstimateWarning")

TABLE = areas().to_pandas()
SAMPLED = TABLE.dropna().reset_index(drop=True)
RING = (np.roll(np.eye(38), 1, 0) + np.roll(np.eye(38), -1, 0)) / 2
ARCSIN = {"fixed": "rate ~ x", "vardir": "rate_v", "transformation": "arcsin", "eff_smpsize": "n"}


def fh(table=TABLE, fixed="y ~ x", vardir="v", **options):
    return emdi.fh(fixed, vardir, table, "area", **options)


def in_unit(unit):
    return TABLE.assign(y=TABLE.y * unit, v=TABLE.v * unit**2, x=TABLE.x * unit, x_v=TABLE.x_v * unit**2)


def both_ways(key, call):
    with pytest.warns(sb.RDefectWarning, match=key):
        as_r = call()
    with compat.corrected(), warnings.catch_warnings():
        warnings.simplefilter("error", sb.RDefectWarning)
        return as_r, call()


def test_yoshimori_lahiri_does_not_underflow():
    expected = fit(TABLE, method="areml_yl").variance_components["area"]
    assert fh(in_unit(1e9), method="amrl_yl").model.variance / 1e18 == pytest.approx(expected, rel=1e-5)


def test_a_search_that_its_tolerance_spoils_is_reported():
    with pytest.warns(sb.SaeWarning) as raised:
        fh(in_unit(1e-3))
    assert {warning.category for warning in raised} == {sb.BoundaryWarning, sb.ConvergenceWarning}


def test_measurement_error_keeps_the_intercept_and_each_domains_own_errors():
    table, slices = in_unit(1e5), np.zeros((2, 2, 40))
    slices[1, 1] = table.x_v
    result = fh(table, method="me", Ci=slices, MSE=True, mse_type="jackknife")
    expected = fit(table, method=sb.MeasurementError({"x": "x_v"}))
    assert_allclose(result.ind.FH, column(expected, "estimate"))
    assert_allclose(result.MSE.FH.dropna(), expected.estimates.filter("in_sample")["mse"])


def test_robust_arguments_take_effect():
    tight = {"method": "reblupbc", "tol": 1e-12, "maxit": 1000, "MSE": True, "mse_type": "pseudo"}
    result = fh(SAMPLED, k=0.8, mult_constant=50, **tight)
    expected = fit(SAMPLED, method=sb.Robust(tuning=0.8))
    assert_allclose(result.ind.FH, column(expected, "estimate"), rtol=1e-6)
    assert_allclose(result.MSE.FH, column(expected, "mse"), rtol=1e-6)


def test_a_robust_spatial_path_that_fails_gives_way_to_the_solution():
    options = {"method": "reblup", "correlation": "spatial", "corMatrix": RING}
    with pytest.warns(sb.ConvergenceWarning, match="is that solution"):
        cut_short = fh(in_unit(1e6), maxit=1, **options)
    converged = fh(tol=1e-10, maxit=500, **options)
    assert_allclose(cut_short.ind.FH / 1e6, converged.ind.FH, rtol=1e-6)


def test_shares_near_one():
    table = TABLE.assign(x=TABLE.x.mask(TABLE.index == 0, 14.0), rate=TABLE.rate.mask(TABLE.index == 0, 1.0))
    as_r, right = both_ways("Q7", lambda: fh(table, backtransformation="bc", **ARCSIN).ind.FH)
    assert as_r[0] < 0.7 and right[0] > 0.98


def test_precise_shares_are_not_missed_by_the_quadrature():
    result = fh(TABLE.assign(n=1e7), backtransformation="bc", **ARCSIN).ind.dropna()
    assert_allclose(result.FH, result.Direct, atol=1e-4)


def test_the_ml_mse_of_unsampled_domains():
    as_r, right = both_ways("Q8", lambda: fh(method="ml", MSE=True).MSE.FH)
    assert_allclose(right, column(fit(TABLE, method="ml"), "mse"), rtol=1e-4)
    assert as_r[4] < 0.95 * right[4] and as_r[0] == right[0]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fh(SAMPLED, method="ml", MSE=True)


@pytest.mark.filterwarnings("ignore::pysae_native.errors.RDefectWarning")
@pytest.mark.parametrize(("mse_type", "key"), [("jackknife", "Q9"), ("weighted_jackknife", "Q10")])
def test_corrected_jackknives_agree_with_the_formula(mse_type, key):
    options = {"backtransformation": "naive", "MSE": True, "mse_type": mse_type, **ARCSIN}
    as_r, right = both_ways(key, lambda: fh(SAMPLED, **options).MSE.FH)
    expected = column(fit(SAMPLED, "rate ~ x", variance="rate_v", transform="arcsine"), "mse")
    assert np.mean(right / expected) == pytest.approx(1, abs=0.06)
    assert np.mean(as_r / right) > 1.1


@pytest.mark.filterwarnings("ignore::pysae_native.errors.RDefectWarning")
def test_labelled_matrices_and_shares_meet_by_label():
    order = np.random.default_rng(0).permutation(38)
    labelled = pd.DataFrame(RING, SAMPLED.area, SAMPLED.area).iloc[order, order]
    expected = fh(SAMPLED, correlation="spatial", corMatrix=RING)
    with pytest.warns(sb.DataWarning, match="matched by label"):
        assert_allclose(fh(SAMPLED, correlation="spatial", corMatrix=labelled).ind.FH, expected.ind.FH)
    share = SAMPLED.set_index("area")["size"] / SAMPLED["size"].sum()
    with pytest.warns(sb.DataWarning, match="matched by label"):
        assert emdi.benchmark(expected, 12, share.iloc[order]).FH_Bench @ share.to_numpy() == pytest.approx(
            12
        )
    combined = emdi.combine_data(SAMPLED[["area", "x"]][::-1], "area", SAMPLED[["area", "y", "v"]], "area")
    with pytest.warns(sb.DataWarning, match="changed the order"):
        fh(combined, correlation="spatial", corMatrix=RING)


def test_raking_with_shares_that_do_not_sum_to_one():
    share = np.full(40, 0.05)
    as_r, right = both_ways("Q12", lambda: emdi.benchmark(fh(), 25, share).FH_Bench @ share)
    assert right == pytest.approx(25) and as_r != pytest.approx(25)
    assert emdi.benchmark(fh(), 12, np.r_[0, np.full(39, 1 / 39)], "ratio").FH_Bench.notna().all()


def test_one_coding_serves_all_domains():
    assert_allclose(fh(fixed="y ~ scale(x) + region").ind.FH, fh(fixed="y ~ x + region").ind.FH)


def test_rows_keep_their_order_and_companions_follow():
    result = fh(TABLE[::-1], MSE=True)
    assert result.ind.Domain.tolist() == TABLE.area[::-1].tolist()
    benchmarked = emdi.benchmark(result, 12, np.full(40, 1 / 40), overwrite=True)
    assert list(emdi.estimators(benchmarked).ind) == ["Domain", "Direct", "FH", "FH_Bench"]
    assert "In-sample domains: 38" in str(result) and "Residual diagnostics" in str(emdi.summary(result))
    with pytest.raises(sb.InputError, match="no MSE"):
        emdi.estimators(benchmarked, CV=True)


def test_step_prints_its_path_and_keeps_to_its_scope(capsys):
    start = fh(fixed="y ~ z", method="ml", B=[0, 5], seed=None)
    result = emdi.step(start, {"lower": "~ z", "upper": "~ . + x"}, "AICb2")
    assert (result.fixed, result.r_class[0]) == ("y ~ z + x", "step_fh")
    assert "+ x" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fh(transformation="log"), "backtransformation"),
        (lambda: fh(transformation="log", backtransformation="bc_sm"), "Use the method 'ml'"),
        (lambda: fh(method="amrl", correlation="spatial"), "does not offer"),
        (lambda: fh(backtransformation="bc", MSE=True, mse_type="jackknife", **ARCSIN), "one of 'boot'"),
        (lambda: fh(backtransformation="bc", MSE=True, mse_type="boot", B=1, **ARCSIN), "B must be"),
        (lambda: fh(transformation="logit", backtransformation="bc"), "from 0 to 1"),
        (lambda: fh(interval=[2, 1]), "upper limit"),
        (lambda: fh(TABLE.assign(v=-TABLE.v)), "non-negative"),
        (lambda: fh(correlation="spatial", corMatrix=np.eye(40)), "each of the 38"),
        (lambda: fh(method="me", Ci=np.zeros((2, 2, 38))), r"\(2, 2, 40\)"),
        (lambda: emdi.step(fh()), "method='ml'"),
        (lambda: emdi.step(fh(method="ml"), "~ z"), "upper scope lacks"),
        (lambda: emdi.benchmark(fh(), 12, [1]), "40 domains"),
        (lambda: emdi.benchmark(fh(), 12, np.ones(40), "MSE_adj"), "needs the MSE"),
        (lambda: emdi.summary({}), "result of fh, ebp or direct"),
        (lambda: emdi.combine_data(TABLE.head(9), "area", SAMPLED, "area"), "pop_data lacks"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(sb.InputError, match=message):
        call()


def test_the_robust_spatial_bootstrap_says_that_its_draws_are_not_those_of_r():
    with pytest.warns(sb.EstimateWarning, match="only within Monte Carlo error"):
        fh(method="reblup", correlation="spatial", corMatrix=RING, MSE=True, mse_type="boot", B=2)


@pytest.mark.parametrize(("size", "missed"), [(40, False), (20_000, True)])
def test_a_report_learns_when_the_quadrature_of_r_misses_a_peak(size, missed):
    random = np.random.RandomState(2)
    table = {"p": random.uniform(0.15, 0.4, 30), "v": np.full(30, 0.2 / size), "n": np.full(30, size)}
    with differences_met() as met, warnings.catch_warnings(action="ignore"):
        emdi.fh("p ~ 1", "v", table, transformation="arcsin", backtransformation="bc", eff_smpsize="n")
    assert ("emdi-fh-Q14" in met) == missed
