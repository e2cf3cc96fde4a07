"""emdi's `ebp` where R's result depends on more than the arguments, or is wrong."""

import pandas as pd
import pytest

from pysae_bridge.compat import emdi
from pysae_bridge.compat._differences import differences_met
from pysae_bridge.compat._runtime import r_stream
from pysae_bridge.compat.emdi._wild import wild_draws_from
from pysae_bridge.compat.emdi._workers import draws_of_workers
from pysae_validation.suite import data

pytestmark = pytest.mark.filterwarnings("ignore::pysae_bridge.SaeWarning")


def ebp(census, **options):
    with differences_met() as met:
        fit = emdi.ebp(
            "income ~ x1 + group", census, "domain", data.sample(), "domain", 1, None, "log", **options
        )
    return fit, met


@pytest.mark.parametrize("first", ["low", "high"])
def test_aggregating_to_a_covariate_keeps_its_coding(first):
    census = (
        data.population().sort_values("group", ascending=first == "low").assign(copy=lambda t: t["group"])
    )
    (own, met), (copied, met_by_copy) = (ebp(census, aggregate_to=name) for name in ("group", "copy"))
    pd.testing.assert_frame_equal(own.ind, copied.ind)
    assert ("emdi-ebp-Q18" in met) == (first == "high") and "emdi-ebp-Q18" not in met_by_copy


def test_the_wild_bootstrap_notes_near_ties_unless_it_has_the_fit_of_r():
    options = {"MSE": True, "B": 2, "boot_type": "wild"}
    own, met = ebp(data.population(), **options)
    fit = own._hidden.parameters
    with wild_draws_from(fit.coefficients, fit.area_effect, 4 * fit.area_variance):
        other, met_by_other = ebp(data.population(), **options)
    assert "emdi-ebp-Q19" in met and "emdi-ebp-Q19" not in met_by_other
    assert other.ind.equals(own.ind) and not other.MSE.equals(own.MSE)


# From emdi 2.2.2 on two cores: the first domain's mean, its MSE, and runif(1) after the call.
@pytest.mark.parametrize(
    ("mode", "in_r"),
    [("multicore", [10630.566, 615050.24, 0.77621593]), ("socket", [11241.667, 2897827.3, 0.99348786])],
)
def test_the_draws_of_workers_are_those_of_r(mode, in_r):
    tables = (data.population(20), "domain", data.sample(20), "domain")
    with draws_of_workers(2):
        fit = emdi.ebp("income ~ x1", *tables, 2, 6000, "log", MSE=True, B=3, cpus=3, parallel_mode=mode)
    assert [fit.ind["Mean"][0], fit.MSE["Mean"][0], *r_stream().uniform(1)] == pytest.approx(in_r, rel=5e-5)
