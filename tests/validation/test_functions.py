"""The translation of R's indicator functions, judged by R's own answers."""

import random

import numpy as np
import pytest

from pysae_validation.accelerate._functions import QuickFunction
from pysae_validation.accelerate._stacked import at_once
from pysae_validation.bridge import _session
from pysae_validation.bridge._values import NULL
from pysae_validation.script._callbacks import RFunction
from pysae_validation.script._calls import CapturedCall
from pysae_validation.script._capture import _resolved
from pysae_validation.script._functions import python_function
from pysae_validation.script._running import r_side

pytestmark = pytest.mark.needs_r()
Y, W = np.random.RandomState(1).lognormal(size=(2, 9))
POPULATIONS = np.random.RandomState(2).lognormal(size=(9, 9))


def asked(body, before=""):
    """The function, after R and the translation were given the same values."""
    live = _session.interface().evalr(
        f"local({{ {before}; function(y, w) {body} }}, new.env(parent = globalenv()))"
    )
    value = _resolved(_session.pull(r_side("stored")(live)), [])
    call = CapturedCall(1, "sae", "ebBHF", False, 1, [], {}, np.empty(0), np.empty(0), NULL, 0.0)
    function = RFunction(call, "indicator", value)
    function(Y, W), function(W, w=Y)
    return function


@pytest.mark.parametrize(
    ("body", "before"),
    [
        ("mean((y < z) * ((z - y) / z)^2, na.rm = TRUE)", "z <- 1.2"),
        ("sum(w[y < 0.6 * median(y)]) / sum(w)", "0"),
        ("{ gap <- ifelse(y < z, 1 - y / z, 0); return(stats::weighted.mean(gap, w)) }", "z <- 1L"),
        ("{ o <- order(y); n <- length(y); 2 * sum((1:n) * y[o]) / (n * sum(y)) - (n + 1) / n }", "0"),
        ("unname(quantile(y, probs = 0.9) / quantile(y, 0.1))", "0"),
        ("{ if (sd(y) > 1) return(-2^2); pi }", "0"),
        ("mean((y < 1) + (y < 2))", "0"),
        ("IQR(y) / 2", "0"),
        (
            "fgt(y, alpha = 2)",
            "lambda <- 2; fgt <- function(v, alpha = 0) mean(pmax(1 - v / lambda, 0)^alpha)",
        ),
    ],
)
def test_a_simple_function_is_translated(body, before):
    function = asked(body, before)
    assert function.confirmations == 2
    quick = QuickFunction(function)
    for _ in range(32):  # R gives the first 30 answers itself.
        answers = quick.of_populations(POPULATIONS, w=W)
    np.testing.assert_allclose(answers, [function(y, w=W) for y in POPULATIONS], rtol=1e-12)


@pytest.mark.parametrize(
    ("body", "before"),
    [
        ("y[2]", "0"),
        ("mean(y, trim = 0.2)", "0"),
        ("quantile(y, 0.3, type = 1)", "0"),
        ("mean(y)", "mean <- function(x) mad(x)"),
        ("sum(order(y) * w)", "0"),
        ("sum(y * k)", "k <- c(1, 2, 3)"),
        # R counts down here, where the translation gives nothing: only R's answer shows the difference.
        ("sum(3:1)", "0"),
    ],
)
def test_any_other_function_keeps_its_stand_in(body, before):
    assert asked(body, before).confirmations == 0


@pytest.mark.filterwarnings("ignore:Mean of empty slice")
def test_r_answers_where_a_missing_value_arises_on_the_way():
    quick = QuickFunction(asked("mean(y < mean(y[y < 1]))"))
    for _ in range(32):
        quick.of_populations(POPULATIONS / 5, w=W)
    # No value of the second population is below 1. NumPy alone would answer 0 for it.
    answers = quick.of_populations(np.array([[0.2, 0.6], [2.0, 3.0]]), w=W)
    np.testing.assert_array_equal(answers, [0.5, np.nan])


def test_random_expressions_are_translated_rightly_or_not_at_all():
    chance = random.Random(2)
    forms = [
        "{} + {}",
        "{} - {}",
        "{} * {}",
        "{} / ({})",
        "-{}",
        "({})^2",
        "({} < {})",
        "(!{})",
        "pmax({}, {})",
    ]
    forms += ["mean({})", "abs({})", "ifelse({}, {}, {})", "y[y > mean({})]", "nchar({})"]
    forms += [
        "w[y < 1]",
        "length({})",
        "cumsum(sort({}))",
        "rev(y * {})",
        "median({})",
        "weighted.mean(y, w)",
    ]

    def expression(depth):
        if not depth:
            return chance.choice(["y", "w", "2", "0.5", "TRUE", "z"])
        return chance.choice(forms).format(*(expression(depth - 1) for _ in range(3)))

    translated = stacked = 0
    for _ in range(200):
        function = asked(f"sum({expression(chance.randrange(1, 4))})", "z <- -1.5")
        if confirmed := function.confirmations:
            translated += 1
            function(Y * 1.01, W)
            assert function.confirmations == confirmed + 1, function.source
            try:
                with np.errstate(all="ignore", invalid="raise"):
                    answers = at_once(python_function(function.value), POPULATIONS, {"w": W})
            except (TypeError, ValueError, FloatingPointError):
                continue
            stacked += 1
            known = np.isfinite(answers)
            expected = function.in_r(POPULATIONS, {"w": W})
            np.testing.assert_allclose(answers[known], expected[known], atol=1e-9, err_msg=function.source)
    assert translated > 80
    assert stacked > 60
