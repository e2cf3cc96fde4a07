"""Generated conditions and formulas give what R gives, or are refused.

For a longer search, call a test with other `seed`s and a larger `count`.
"""

import random
import re
import warnings

import numpy as np
import polars as pl
import pytest

import pysae_bridge as sb
from pysae_bridge.formula import learn_coding, parse_formula
from pysae_bridge.formula._condition import RowCondition
from tests.formula.test_formula import TABLE

VALUES = {
    "x": [0.0, 1.0, -2.5, 3.0, None],
    "k": [0, 1, 2, 7, -3, None],
    "s": ["a", "b", "école", None],
    "f": ["low", "high", None],
    "flag": [True, False, None],
}
ROWS = pl.DataFrame(
    {name: random.Random(name).choices(values, k=80) for name, values in VALUES.items()},
    schema_overrides={"f": pl.Enum(["low", "high"])},
)
# Each kind of expression, and the ways to write one. Those without a <kind> in them come first.
GRAMMAR = {
    "number": "x; k; x; k; flag; 0; 1; 2; -1; 2.5 | (<number>); -<number>; <number> + <number>; "
    "<number> - <number>; <number> * <number>; <number> / <number>; <number>^2; <number> %% 2; "
    "<number> %/% 2; abs(<number>); sqrt(<number>); floor(<number>); log(<number>); (<test>); "
    "pmax(<number>, <number>); ifelse(<choice>, <number>, <number>)",
    "text": "s; f; 'a'; 'low'; 'école' | ifelse(<choice>, <word>, <word>)",
    # R's ifelse gives one value if its test has one, so this test always reads a column.
    "choice": "flag; is.na(x) | flag & <test>; x > 0 OR <test>",
    "word": "s; 'a'; 'b' | (s)",
    "test": "flag; x > 0; k == 1; is.na(s) | <number> < <number>; <number> >= <number>; "
    "<number> == <number>; <number> != <number>; <text> == <text>; <text> != <text>; "
    "(<number>) %in% c(0, 1, 7); (<number>) %in% 0:2; <text> %in% c('a', 'low'); is.na(<number>); !<test>; "
    "(<test>); <test> & <test>; <test> OR <test>; (<test>) == (<test>); 0 < <number> < 3",
    "terms": "x; a.b; s; f; flag; factor(k); log(x); poly(x, 2); I(x > 4) | <terms> + <terms>; "
    "<terms> + <terms>; <terms> - <terms>; <terms>:<terms>; <terms> * <terms>; <terms> / <terms>; (<terms>); "
    "(<terms>)^2; <terms> - 1; 0 + <terms>; <terms> + 1",
}


def generated(kind, chance, depth):
    simple, compound = (ways.split("; ") for ways in GRAMMAR[kind].split(" | "))
    text = chance.choice(compound if depth and chance.random() < 0.8 else simple).replace("OR", "|")
    return re.sub(r"<(\w+)>", lambda inner: generated(inner[1], chance, depth - 1), text)


def answers(texts, compute):
    """What `compute` gives for each text that it does not refuse."""
    found = {}
    for text in texts:
        try:
            with warnings.catch_warnings(action="ignore", category=sb.SaeWarning):
                found[text] = compute(text)
        except sb.InputError:
            continue
    assert len(found) > len(set(texts)) / 2
    return found


@pytest.mark.needs_r
def test_conditions_select_the_rows_that_r_selects(r, seed=1, count=300):
    chance = random.Random(seed)
    texts = [generated("test", chance, 3) for _ in range(count)]
    ours = answers(texts, lambda text: RowCondition.read(text).test(ROWS))
    code = """vapply(texts, function(text) tryCatch({
        value <- rep_len(as.logical(suppressWarnings(eval(str2lang(text), d))), nrow(d))
        paste(ifelse(is.na(value), "?", as.integer(value)), collapse = "")
    }, error = function(e) "refused"), "", USE.NAMES = FALSE)"""
    theirs = r(code, texts=pl.Series(list(ours)), d=ROWS)
    marks = ("".join(np.where(unknown, "?", np.where(true, "1", "0"))) for true, unknown in ours.values())
    differing = {text: (a, b) for text, a, b in zip(ours, marks, theirs, strict=True) if a != b}
    assert not differing


@pytest.mark.needs_r
def test_formulas_give_the_columns_that_r_gives(r, seed=1, count=100):
    chance = random.Random(seed)
    texts = [f"y ~ {generated('terms', chance, 3)}" for _ in range(count)]
    ours = answers(texts, lambda text: learn_coding(parse_formula(text, TABLE), TABLE))
    differing = {}
    for text, coding in ours.items():
        theirs = r(f"m <- model.matrix({text}, d); list(names = colnames(m), m = unname(m))", d=TABLE)
        names = np.atleast_1d(theirs["names"]).tolist()
        # Only rounding differs; R builds poly() by a QR decomposition and we by a recurrence.
        if coding.names != names or not np.allclose(coding.matrix(TABLE), theirs["m"], 1e-11, 1e-13):
            differing[text] = (coding.names, names)
    assert not differing
