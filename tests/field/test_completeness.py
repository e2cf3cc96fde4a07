"""A new public estimator must join the table that the cases run over."""

import inspect
import re

import pysae_bridge as sb
from tests.field import estimators

NO_ESTIMATORS = {
    "compare_fits",
    "evaluate",
    "example_data",
    "load_model",
    "read_neighbours",
    "read_table",
    "run_job",
    "spatial_tests",
    "stepwise",
}


def test_every_public_estimator_is_in_the_table():
    functions = {name for name in sb.__all__ if inspect.isfunction(getattr(sb, name))}
    assert functions - set(re.findall(r"\bsb\.(\w+)", inspect.getsource(estimators))) <= NO_ESTIMATORS
