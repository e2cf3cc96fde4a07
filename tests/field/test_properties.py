"""No estimate depends on the order of rows, the unit of y or the names of the areas."""

import random

import polars as pl
import pytest

from tests.field.checks import FIGURES, assert_same, estimates, undrawn, usual
from tests.field.country import GROUPS, country
from tests.field.estimators import ESTIMATORS

# Each test draws from a generator that the estimator's name seeds, so each estimator meets another example.


@pytest.mark.parametrize("name", ESTIMATORS)
def test_estimates_follow_the_unit_of_y_in_any_order_of_rows(name):
    chance, traits = random.Random(name), ESTIMATORS[name].traits
    # The test on 2,000 areas already takes the large ones to a tiny unit and to a huge one.
    signs = [chance.choice([-1, 1])] if "large" in traits else [-1, 1]
    for sign in [0] if traits & {"unitless", "r_tolerance"} else signs:
        unit = 10 ** (sign * chance.uniform(3, 8))
        given = country().in_unit(unit)
        # R's draws follow the order of rows, so its drawn figures are compared only in the usual order.
        if "r_stream" in traits:
            assert_same(estimates(name, given), usual(name), unit=unit)
        found = estimates(name, given.shuffled(chance.randrange(2**16)))
        assert_same(found, usual(name), undrawn(name) if "r_stream" in traits else FIGURES, unit)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_names_of_areas_and_the_reference_category_change_nothing_but_the_draws(name):
    chance, count = random.Random(name), country().tables["areas"].height
    prefix = "".join(chance.choices("aZ09é -_", k=chance.randrange(4)))
    labels = pl.Series([f"{prefix}{number}" for number in chance.sample(range(count), count)])
    levels = pl.Enum([*chance.sample(GROUPS[1:], 2), GROUPS[0]])
    renamed = country().relabelled(labels).with_columns(["group"], lambda group: group.cast(levels))
    assert_same(estimates(name, renamed, labels), usual(name), undrawn(name))
