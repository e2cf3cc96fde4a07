"""sae's correlated models beyond R's recorded answers: failures, and draws that R cannot repeat."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import pysae_bridge as sb
from pysae_bridge.compat import sae
from pysae_native.area.likelihood import ModelFit
from tests.area import correlated_tables as tables

WEIGHTS = tables.links(42) / tables.links(42).sum(axis=1, keepdims=True)


@pytest.mark.filterwarnings("ignore::pysae_bridge.SaeWarning")
def test_the_space_time_bootstrap_agrees_with_the_analytic_mse():
    table = tables.panel(42, spatial=True)
    drawn = sae.pbmseSTFH("y ~ x", 42, 5, "v", WEIGHTS, B=10, data=table, seed=1).mse.ravel()
    # 2,100 squared errors: three standard errors are 10%.
    assert np.mean(drawn / tables.space_time(table).estimates["mse"].to_numpy()) == pytest.approx(1, abs=0.1)


def test_sparse_weights_give_the_same_answer():
    dense, compact = (
        sae.mseSFH("y ~ x", "v", weights, data=tables.on_map())
        for weights in (WEIGHTS, sparse.csr_array(WEIGHTS))
    )
    np.testing.assert_array_equal(compact.mse, dense.mse)


def test_a_fit_that_does_not_converge_warns_and_has_no_estimates():
    with pytest.warns(sb.ConvergenceWarning, match="did not converge in 2 iterations"):
        result = sae.mseSFH("y ~ x", "v", WEIGHTS, MAXITER=2, data=tables.on_map())
    assert not result.est.fit.convergence and np.isnan(result.mse)


def test_redrawing_ends(monkeypatch):
    monkeypatch.setattr(ModelFit, "refit", lambda self, _: replace(self, converged=False))
    with pytest.warns(sb.ConvergenceWarning, match="60 of 60 bootstrap fits failed"):
        result = sae.pbmseSFH("y ~ x", "v", WEIGHTS, B=3, data=tables.on_map(), seed=1)
    assert result.mse["mse"].isna().all()


def test_a_negative_mse_is_a_warning():
    areas = {"y": [1, 1.1, 0.9, 1.05, 0.95]}
    with pytest.warns(sb.SaeWarning) as raised:
        assert sae.mseFH("y ~ 1", [0.01, 5, 5, 5, 5], "FH", data=areas).mse.min() < 0
    assert any("mse is negative in 4 of 5" in str(warning.message) for warning in raised)
