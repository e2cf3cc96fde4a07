"""Crossing two columns gives the figures of one column in which they are pasted together."""

import dataclasses
import warnings

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from tests.field.country import Country, country
from tests.field.estimators import ESTIMATORS, having

# compat keeps R's arguments, which name one column.
NAMES = [name for name in having(without="alike") if "." not in name]
PARTS = {"area": ["zone", "sex"], "cluster": ["block", "half"]}
PAIR = {"area": lambda code: (code // 2, "FM"[code % 2]), "cluster": lambda code: (100 + code // 2, code % 2)}


def paste(values):
    pair = PAIR["cluster" if values.name == "cluster" else "area"]
    pairs = map(pair, values)
    # Two digits, so that the pasted labels sort as the columns do, and seeded draws fall alike.
    return pl.Series(values.name, [f"{first + 10} / {second}" for first, second in pairs])


@dataclasses.dataclass(frozen=True, eq=False)
class Crossed(Country):
    """The tables have two columns in place of the areas' one, and of the clusters'."""

    def hand_over(self, frame):
        for name in set(PARTS) & set(frame.columns) if "neighbour" not in frame else ():
            first, second = (frame[name].str.split(" / ").list.get(j).alias(PARTS[name][j]) for j in (0, 1))
            frame = frame.drop(name).with_columns(first.cast(int), second)
        return frame

    def name(self, column):
        return PARTS["area"] if column == "area" else [PARTS[column]] if column in PARTS else column


PASTED = country().with_columns(["area", "neighbour", "cluster"], paste)


@pytest.mark.parametrize("name", NAMES)
def test_crossed_columns_give_the_figures_of_a_pasted_one(name):
    with warnings.catch_warnings(action="ignore"):
        found, expected = (ESTIMATORS[name].run(each) for each in (Crossed(PASTED.tables), PASTED))
    if hasattr(found, "estimates"):
        found, expected = found.estimates, expected.estimates
        assert (
            found.select(pl.format("{} / {}", "zone", "sex")).to_series().to_list()
            == found["domain"].to_list()
        )
        assert found["zone"].dtype == pl.Int64
    assert_frame_equal(found.select(expected.columns), expected, rel_tol=1e-9)
