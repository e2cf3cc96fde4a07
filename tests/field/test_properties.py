"""No estimate depends on the order of rows, the unit of y or the names of the areas."""

import numpy as np
import polars as pl
import pytest
from hypothesis import HealthCheck, Phase, given, settings, strategies as st

from tests.field.checks import FIGURES, assert_same, estimates, undrawn, usual
from tests.field.country import GROUPS, country
from tests.field.estimators import ESTIMATORS, having

# Two examples for each estimator; its name enters the seed, so each meets other shuffles.
seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=2,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
seeds = st.integers(0, 2**16)


def stream(name, seed):
    return [seed, *name.encode()]


@pytest.mark.parametrize("name", ESTIMATORS)
@seeded
@given(seed=seeds)
def test_the_order_of_rows_changes_nothing(name, seed):
    figures = undrawn(name) if "r_stream" in ESTIMATORS[name].traits else FIGURES
    assert_same(estimates(name, country().shuffled(stream(name, seed))), usual(name), figures)


@pytest.mark.parametrize("name", having(without="unitless r_tolerance"))
@seeded
@given(exponent=st.floats(1, 8), sign=st.sampled_from([-1, 1]))
def test_estimates_follow_the_unit_of_y(name, exponent, sign):
    unit = 10 ** (sign * exponent)
    assert_same(estimates(name, country().in_unit(unit)), usual(name), unit=unit)


@pytest.mark.parametrize("name", ESTIMATORS)
@seeded
@given(seed=seeds, prefix=st.text("aZ09é -_", max_size=3), levels=st.permutations(GROUPS[::-1]))
def test_the_names_of_areas_and_the_reference_category_change_nothing_but_the_draws(
    name, seed, prefix, levels
):
    order = np.random.RandomState(stream(name, seed)).permutation(country().tables["areas"].height)
    labels = pl.Series([f"{prefix}{number}" for number in order])
    renamed = country().relabelled(labels).with_columns(["group"], lambda group: group.cast(pl.Enum(levels)))
    assert_same(estimates(name, renamed, labels), usual(name), undrawn(name))
