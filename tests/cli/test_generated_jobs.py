"""Whatever value a job file gives to an argument, the job runs or is refused with an InputError.

For a longer search, call the test with other `seed`s and a larger `count`.
"""

import inspect
import random

import pytest

import pysae_bridge as sb
from pysae_bridge.jobs._job import FUNCTIONS, METHODS, QUESTIONS
from tests.field.country import country

pytestmark = pytest.mark.filterwarnings("ignore::pysae_bridge.SaeWarning")
AREA = 'data = "@areas"; domain = "area"'
UNIT = 'data = "@survey"; domain = "area"'
GREG = f'formula = "y ~ x"; {UNIT}; weights = "w"; population = "@census"'
CALLS = {
    "direct": f'y = "y"; {UNIT}; weights = "w"',
    "calibrate": 'formula = "~ x"; data = "@survey"; weights = "w"; population = "@census"',
    "greg": GREG,
    "synthetic": GREG,
    "composite": 'direct = "@direct"; synthetic = "@synthetic"',
    "smooth_variances": 'data = "@direct"; formula = "~ 1"',
    "fay_herriot": f'formula = "y ~ x"; {AREA}; variance = "v"',
    "stepwise": f'formula = "y ~ x"; {AREA}; variance = "v"',
    "bayes_area": f'formula = "y ~ x"; {AREA}; variance = "v"; draws = 100',
    "rao_yu": 'formula = "y ~ x"; data = "@panel"; domain = "area"; period = "year"; variance = "v"',
    "choudhry_hidiroglou": 'formula = "y ~ x"; data = "@panel"; domain = "area"; period = "year"',
    "multivariate_fay_herriot": f'formulas = ["y ~ x", "y2 ~ x"]; {AREA}; covariance = {{y="v", y2="v2"}}',
    "nested_error": f'formula = "y ~ x"; {UNIT}',
    "logistic_mixed": f'formula = "poor ~ x"; {UNIT}',
    "multivariate_nested_error": f'formulas = ["y ~ x", "y2 ~ x"]; {UNIT}',
    "select_covariates": f'formula = "y ~ x + k"; {UNIT}; folds = 3',
    "compare_covariates": f'formula = "~ x"; {UNIT}; census = "@census"',
    "compare_transformations": f'formula = "y ~ x"; {UNIT}',
    "add_census_means": 'columns = ["x"]; data = "@survey"; census = "@census"; by = "area"',
    "allocate": 'data = "@areas"; domain = "area"; size = "size"; variance = "k"; n = 100',
    "benchmark": 'result = "@fay_herriot"; target = 20; population = "@areas"; size = "size"',
    "predict": 'model = "@nested_error"; census = "@census"; indicators = "mean"; replicates = 0',
    "predict_means": 'model = "@nested_error"; population = "@areas"; size = "size"',
    "aggregate": 'result = "@fay_herriot"; population = "@areas"; size = "size"',
    "differences": 'result = "@fay_herriot"; pairs = [[1, 2]]',
    "change": 'result = "@rao_yu"; before = 2020; after = 2021',
    "ranks": 'result = "@fay_herriot"; draws = 100',
    "exceedance": 'result = "@fay_herriot"; value = 20',
    "draws": 'result = "@fay_herriot"; draws = 10',
    "diagnose": 'result = "@nested_error"',
}
VALUES = ["0", "1", "-1", "2.5", "nan", "inf", "true", '""', '"no"', '"x"', '"group"', '"@areas"']
VALUES += ["2026-01-01", "[]", "[1, 2]", '["x", "x"]', "[[]]", "{}", "{ x = 1 }"]
# Every job here writes this one file, since a job that writes nothing is refused.
LAST_STEP = '[steps.last]; call = "direct"; y = "k"; data = "@areas"; write.estimates = "out.csv"'


def parameters(call):
    owner = sb.NestedErrorModel if call in (*METHODS, "diagnose") else sb.Result if call in QUESTIONS else sb
    # A cluster's client is an object, which no job file can hold.
    return [
        name for name in inspect.signature(getattr(owner, call)).parameters if name not in ("self", "client")
    ]


def run(folder, call, key=None, value=None):
    """Run the call with this value for one of its arguments, after the steps that it refers to."""
    lines = ["format_version = 1", "seed = 1"]
    lines += [f'inputs.{name} = "{name}.parquet"' for name in ("areas", "survey", "census", "panel")]
    for name in [*(name for name in CALLS if f'"@{name}"' in CALLS[call]), call]:
        lines += [f"[steps.{name}]", f'call = "{name}"']
        lines += [line for line in CALLS[name].split("; ") if name != call or not line.startswith(f"{key} =")]
    lines += [f"{key} = {value}"] if key else []
    (folder / "job.toml").write_text("\n".join([*lines, *LAST_STEP.split("; ")]))
    return sb.run_job(folder / "job.toml")[call]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    made = tmp_path_factory.mktemp("jobs")
    for name, table in country().tables.items():
        table.write_parquet(made / f"{name}.parquet")
    return made


@pytest.mark.parametrize("call", [*FUNCTIONS, *METHODS, *QUESTIONS])
def test_every_call_can_be_made_from_a_job(folder, call):
    assert run(folder, call) is not None


def test_any_value_for_any_argument(folder, seed=1, count=40):
    cases = [(call, key, value) for call in CALLS for key in parameters(call) for value in VALUES]
    for case in random.Random(seed).sample(cases, count):
        try:
            run(folder, *case)
        except sb.InputError as error:
            assert "wrong type or form" not in str(error)


@pytest.mark.parametrize(
    ("call", "key"),
    [
        ("aggregate", "totals"),
        ("differences", "simultaneous"),
        ("change", "simultaneous"),
        ("rao_yu", "progress"),
    ],
)
def test_the_word_no_does_not_count_as_true(folder, call, key):
    with pytest.raises(sb.InputError, match=f"{key} must be True or False"):
        run(folder, call, key, '"no"')
