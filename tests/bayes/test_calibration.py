import pytest

from examples.calibration_study import calibrate


@pytest.mark.parametrize("family", ["normal", "binomial", "beta", "poisson", "multinomial"])
def test_true_values_take_uniform_ranks_among_the_draws(family):
    assert min(calibrate(family, 25).values()) > 0.002
