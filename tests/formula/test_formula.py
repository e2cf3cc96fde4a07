import json

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings, strategies as st

import pysae_bridge as sb
from pysae_bridge.formula import Coding, check_rank, learn_coding, parse_formula

random = np.random.RandomState(3)
N = 60
TABLE = pl.DataFrame(
    {
        "y": random.uniform(1, 2, N),
        "x": random.uniform(1, 9, N),
        "a.b": random.normal(size=N),
        "floor area": random.uniform(20, 90, N),
        "k": random.choice([2, 10, 7], N),
        "s": random.choice(["Zoo", "école", "apple", "Earl"], N),
        "f": pl.Series(random.choice(["low", "high"], N), dtype=pl.Enum(["low", "high"])),
        "flag": random.uniform(size=N) < 0.5,
    }
)
FORMULAS = [
    "y ~ 1",
    "y ~ x + a.b + log(`floor area`)",
    "y ~ factor(k) + s + f + flag",
    "y ~ as.factor(k) * f - 1",
    "y ~ 0 + x + s",
    "y ~ f:x + a.b",
    "y ~ s:f + f + s",
    "y ~ f / x",
    "y ~ (x + f + s)^2 - x:s",
    "y ~ (x + a.b) * (f + flag)",
    "y ~ poly(x, 3) + poly(a.b, 2, raw = TRUE):f",
    "y ~ scale(x) + I(scale(a.b)^2) + scale(k, center = FALSE)",
    "y ~ I(-x^2) + I(2^-x) + I(x/2 * a.b) + I(k%%3) + log(x, 2) + sqrt(x) + pmin(x, 5)",
    'y ~ I(s == "Zoo") + I(x > 3 & !flag | k == 7) + I(2 * k %in% c(2, 7))',
    'y ~ relevel(factor(s), ref = "Zoo") + relevel(factor(k), 2) + ifelse(x > 4, a.b, 0)',
    "y ~ cut(x, c(0, 3, 6, Inf)) + factor(k, levels = c(10, 2, 7))",
    "y ~ . - s",
]


def code(formula, table=TABLE):
    return learn_coding(parse_formula(formula, table), table)


@pytest.mark.needs_r
@pytest.mark.parametrize("formula", FORMULAS)
def test_model_matrix_is_rs(r, formula):
    theirs = r(f"m <- model.matrix({formula}, d); list(names = colnames(m), m = unname(m))", d=TABLE)
    coding = code(formula)
    assert coding.names == list(theirs["names"])
    # Only rounding differs; R builds poly() by a QR decomposition and we by a recurrence.
    np.testing.assert_allclose(coding.matrix(TABLE), theirs["m"], rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_stored_coding_gives_any_row_its_own_numbers(formula):
    coding = code(formula)
    stored = Coding.from_dict(json.loads(json.dumps(coding.to_dict())))
    other_levels = TABLE.with_columns(pl.col("f").cast(pl.String).cast(pl.Enum(["none", "high", "low"])))
    assert stored.names == coding.names
    np.testing.assert_array_equal(stored.matrix(other_levels[[7, 2]]), coding.matrix(TABLE)[[7, 2]])


def test_levels_follow_value_collation_or_level_order():
    assert code("y ~ factor(k) + s + f").levels == {
        "factor(k)": ["2", "7", "10"],
        "s": ["apple", "Earl", "école", "Zoo"],
        "f": ["low", "high"],
    }


def test_poly_is_orthonormal():
    columns = code("y ~ poly(x, 4) - 1").matrix(TABLE)
    np.testing.assert_allclose(columns.T @ columns, np.eye(4), atol=1e-12)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ a.c", "Did you mean 'a.b'"),
        ("y ~ log(a.b)", r"log\(a.b\) is not a finite number"),
        ("y ~ x + (1 | s)", "domain="),
        ("y ~ x + offset(k)", "cannot call 'offset'"),
        ("y ~ 2 * x", "inside I"),
        ("y ~ x + y", "outcome among the covariates"),
        ("y + x", "no '~'"),
        ("~ x", "needs an outcome"),
        ("y ~ floor area", "backticks"),
        ("y ~ log(s)", "must be numeric"),
        ("y ~ cut(x, c(0, 5))", "outside the breaks"),
        ("y ~ as.numeric(f)", "level numbers"),
        ("y ~ (x + k + s + f + flag)^9", "expands to more than"),
        ("y ~ " + "(" * 500 + "x" + ")" * 500, "nested too deeply"),
    ],
)
def test_bad_formulas_are_explained(formula, message):
    with pytest.raises(sb.InputError, match=message):
        code(formula).matrix(TABLE)


@pytest.mark.parametrize(
    "template",
    [
        "y ~ I(open('{}', 'w'))",
        "y ~ {{open('{}', 'w')}}",
        "y ~ `open('{}', 'w')`",
        "y ~ x.to_frame().write_csv('{}')",
    ],
)
def test_a_formula_runs_no_python(template, tmp_path):
    with pytest.raises(sb.InputError):
        code(template.format(tmp_path / "made")).matrix(TABLE)
    assert not list(tmp_path.iterdir())


def test_a_category_that_the_sample_lacks_is_named():
    census = TABLE.with_columns(pl.col("s").replace("Zoo", "zoo"))
    with pytest.raises(sb.InputError, match=r"categories 'zoo' .* of census.*letter case"):
        code("y ~ s").matrix(census, table="census")


def test_a_word_among_numbers_does_not_make_a_factor():
    typed = TABLE.with_columns(TABLE["x"].cast(pl.String).scatter(4, "n/a"))
    with pytest.raises(sb.InputError, match=r"'x' must be numeric.*'n/a'"):
        code("y ~ x", typed)


def test_a_factor_of_a_million_levels_is_refused():
    with pytest.raises(sb.InputError, match="1,000,000 categories"):
        code("y ~ factor(k)", pl.DataFrame({"y": 1.0, "k": np.arange(1_000_000)}))


def test_collinear_columns_are_named():
    coding = code("y ~ x + a.b + I(1e6 * x + 3)")
    with pytest.raises(sb.InputError, match=r"is a combination of '\(Intercept\)', 'x'\."):
        check_rank(coding.matrix(TABLE), coding.names)
    with pytest.raises(sb.InputError, match="only 4 areas for 5 parameters"):
        check_rank(coding.matrix(TABLE)[:4], coding.names, rows="areas")


ATOMS = st.sampled_from(
    ["x", "s", "f", "k", "flag", "a.b", ".", "0", "1", "2", "1e400", "'a'", "TRUE", "c()"]
)
OPERATORS = st.sampled_from(["+", "-", "*", ":", "/", "^", "==", "<", "%in%", "|", "~", "%%"])
CALLS = st.sampled_from(
    ["", "-", "!", "I", "log", "factor", "poly", "scale", "cut", "c", "relevel", "ifelse"]
)
EXPRESSIONS = st.recursive(
    ATOMS,
    lambda inner: (
        st.builds("{} {} {}".format, inner, OPERATORS, inner)
        | st.builds(lambda name, parts: f"{name}({', '.join(parts)})", CALLS, st.lists(inner, max_size=3))
    ),
    max_leaves=6,
)


@settings(max_examples=600, derandomize=True, deadline=None, database=None)
@given(
    st.builds("y ~ {}".format, EXPRESSIONS | st.text(max_size=12))
    | st.builds("y ~ I({})".format, EXPRESSIONS)
    | st.builds("{} ~ 1".format, EXPRESSIONS)
)
def test_only_input_errors_escape(formula):
    try:
        coding = code(formula)
        assert np.isfinite(coding.formula.response_values(TABLE)).all()
        assert np.isfinite(coding.matrix(TABLE)).all()
    except sb.InputError as error:
        assert str(error)


def test_a_test_of_zero_over_zero_is_not_taken_as_false():
    table = pl.DataFrame({"a": [0.0, 1, 2, 3], "b": [0.0, 4, 0, 1]})
    with pytest.raises(sb.InputError, match=r"computes 0/0 or the like in 1 of 4 rows \(first: row 1"):
        learn_coding(parse_formula("~ I(a / b > 0.5)", response=False), table)
    with pytest.raises(sb.InputError, match="not a finite number in 1 of 4 rows"):
        parse_formula("I(a / b > 0.5) ~ 1").response_values(table)
    for guarded in ("ifelse(b > 0, a / b > 0.5, FALSE)", "I(b > 0 & a / b > 0.5)"):
        coding = learn_coding(parse_formula(f"~ {guarded}", response=False), table)
        assert coding.matrix(table)[:, 1].tolist() == [0, 0, 0, 1]
