import polars as pl
import pytest

import pysae_bridge as sb
from pysae_bridge._results import estimate_table


def result(estimate, mse, n):
    labels = pl.Series(range(len(estimate)))
    table = estimate_table(labels, "mean", estimate, mse, n, [True] * len(estimate), explained=True)
    return sb.Result(title="", estimates=table)


@pytest.mark.parametrize(
    ("estimate", "mse", "n", "flag", "reason"),
    [
        (4.0, 1.0, 10, "publish", None),  # Exactly on both limits for caution.
        (3.9, 1.0, 10, "caution", "CV above 25%"),
        (2.0, 1.0, 5, "caution", "CV above 25%"),
        (-1.9, 1.0, 10, "suppress", "CV above 50%"),
        (9.0, 1.0, 9, "caution", "n below 10"),
        (3.9, 1.0, 4, "suppress", "n below 5"),
        (0.0, 0.0, 10, "suppress", "no CV"),
        (9.0, -1.0, 10, "suppress", "no CV"),
        (float("nan"), 1.0, 10, "suppress", "no estimate"),
    ],
)
def test_the_strictest_limit_decides(estimate, mse, n, flag, reason):
    rules = sb.PublicationRules(caution_cv=0.25, suppress_cv=0.5, caution_n=10, suppress_n=5)
    made = result([estimate], [mse], [n])
    flagged = made.flags(rules)
    assert flagged.select("flag", "reason").row(0) == (flag, reason)
    assert flagged.drop("flag", "reason").equals(made.estimates)


def test_limits_that_cannot_be_applied_are_refused():
    with pytest.raises(sb.InputError, match="no MSE"):
        result([1.0], None, [3]).flags()
    with pytest.raises(sb.InputError, match="sample sizes"):
        result([1.0], [1.0], None).flags(sb.PublicationRules(suppress_n=2))
    by_size = sb.PublicationRules(caution_cv=None, suppress_cv=None, caution_n=4)
    assert result([1.0, 1.0], None, [3, 4]).flags(by_size)["flag"].to_list() == ["caution", "publish"]


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"suppress_cv": 30}, "write 0.3"),
        ({"suppress_cv": 0.1}, "caution_cv=0.166 is above"),
        ({"caution_n": 3, "suppress_n": 5}, "below suppress_n"),
        ({"caution_cv": "a"}, "must be a number"),
        ({"suppress_n": 1.5}, "whole number"),
    ],
)
def test_bad_limits(limits, message):
    with pytest.raises(sb.InputError, match=message):
        sb.PublicationRules(**limits)
