import itertools

import polars as pl
import pytest

import pysae_bridge as sb
from pysae_bridge._crossing import Crossing

BOTH = Crossing.of(["a", "b"])


def test_different_combinations_never_share_a_label():
    texts = ["".join(word) for size in range(4) for word in itertools.product('x/ "', repeat=size)]
    frame = pl.DataFrame(list(itertools.product(texts, repeat=2)), schema=["a", "b"], orient="row")
    assert BOTH.labelled(frame)["a / b"].n_unique() == frame.height


def test_labels_are_readable_and_do_not_depend_on_types():
    frame = pl.DataFrame({"a": [10, 2, 2, None], "b": ["n/a", "F", "x / y", "F"]})
    expected = ["10 / n/a", "2 / F", '2 / "x / y"', None]
    for kind in (pl.Int64, pl.Float64, pl.String):
        assert BOTH.labelled(frame.cast({"a": kind}))["a / b"].to_list() == expected
    assert BOTH.index(frame[:3]).labels.to_list() == [expected[1], expected[2], expected[0]]


def test_the_columns_follow_with_their_own_types():
    frame = BOTH.labelled(pl.DataFrame({"a": [1, 2, 1], "b": [True, False, True]}))
    table = BOTH.spelt_out(pl.DataFrame({"domain": ["2 / FALSE", "1 / TRUE"]}), frame)
    assert table.rows() == [("2 / FALSE", 2, False), ("1 / TRUE", 1, True)]


@pytest.mark.parametrize(
    ("columns", "message"), [([], "at least one"), (["a", "a"], "none twice"), (["a", "n"], "Rename")]
)
def test_bad_lists_are_refused(columns, message):
    with pytest.raises(sb.InputError, match=message):
        Crossing.of(columns)
