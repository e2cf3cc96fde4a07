import inspect
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest
import typer
from polars.testing import assert_frame_equal

import pysae_bridge as sb
from pysae_bridge.cli._app import app

MODEL = "'income ~ age + employed' survey.csv --domain district"
AREAS = "fay-herriot 'income ~ employed' areas.csv --domain district --variance v"


def written(expected):
    assert_frame_equal(pl.read_parquet("out.parquet"), expected)


def test_direct(pysae, country):
    run = pysae(
        "direct income survey.csv --domain region --weights weight --strata district --cluster village "
        "--indicators mean,head_count --threshold 50% -o out.parquet"
    )
    design = {
        "weights": "weight",
        "strata": "district",
        "cluster": "village",
        "threshold": sb.MedianShare(0.5),
    }
    written(
        sb.direct(
            "income", country.survey, domain="region", indicators=["mean", "head_count"], **design
        ).estimates
    )
    assert "Centre" in run.stdout


def test_fay_herriot(pysae):
    pysae(f"{AREAS} --method ml --neighbours neighbours.csv -o out.parquet")
    options = {"domain": "district", "variance": "v", "method": "ml", "neighbours": "neighbours.csv"}
    written(sb.fay_herriot("income ~ employed", "areas.csv", **options).estimates)


def test_fay_herriot_for_rates_of_which_some_are_zero(pysae, country):
    direct = sb.direct("poor", country.survey, domain="district").estimates
    rates = country.districts.join(direct, left_on="district", right_on="domain", how="left")
    rates.write_parquet("rates.parquet")
    pysae(
        "fay-herriot 'estimate ~ employed' rates.parquet --domain district --transform logit "
        "--effective-size n --extremes adjust -o out.parquet"
    )
    transform = sb.Transform("logit", effective_size="n", extremes="adjust")
    written(sb.fay_herriot("estimate ~ employed", rates, domain="district", transform=transform).estimates)


def test_nested_error_with_other_names_in_the_population(pysae, country):
    country.districts.rename({"district": "code", "age": "mean age"}).write_csv("means.csv")
    pysae(
        f"nested-error {MODEL} --population means.csv --population-domain code --columns 'age=mean age' "
        "--size households -o out.parquet"
    )
    model = sb.nested_error("income ~ age + employed", country.survey, domain="district")
    written(model.predict_means(country.districts, size="households").estimates)


@pytest.mark.parametrize("saved", [False, True])
def test_poverty_map(pysae, country, saved):
    source = f"{MODEL} --transform log"
    if saved:
        pysae(f"nested-error {source} --save model.pysae")
        source = "--model model.pysae"
    pysae(
        f"poverty-map {source} --census census.parquet --threshold 8000 "
        "--replicates 20 --seed 0 -o out.parquet"
    )
    model = sb.nested_error("income ~ age + employed", country.survey, domain="district", transform="log")
    written(model.predict(country.census, threshold=8000, replicates=20, seed=0).estimates)


def test_allocate(pysae, country):
    pysae(
        "allocate districts.csv --domain district --size households -n 900 --exponent 0 "
        "--variance age -o out.parquet"
    )
    written(
        sb.allocate(
            country.districts, domain="district", size="households", n=900, exponent=0, variance="age"
        ).table
    )


def test_reading_options_reach_the_file(pysae):
    Path("few.csv").write_text("area;N\na;1.000\nb;9.000\n")
    line = "allocate few.csv --domain area --size N -n 100 -o out.parquet"
    assert "--decimal" in pysae(line, exit_code=2).stderr
    pysae(f"{line} --decimal ,")
    assert pl.read_parquet("out.parquet")["n"].to_list() == [25, 75]


def test_demo(pysae):
    run = pysae("demo -o demo")
    assert pl.read_csv("demo/estimates.csv").height == 180
    assert Path("demo/poverty-map.png").read_bytes().startswith(b"\x89PNG")
    direct, model = (
        float(line.split()[-3]) for line in run.stdout.splitlines() if " 50 " in line and "points" in line
    )
    assert model < 0.75 * direct


def at(district, /, **values):
    chosen = pl.col("district") == district
    return lambda t: t.with_columns(
        pl.when(chosen).then(pl.lit(v)).otherwise(k).alias(k) for k, v in values.items()
    )


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda table: table.rename({"employed": "employd"}), ["'employed'", "Did you mean 'employd'"]),
        (at("D02", employed=None), ["'employed'", "D02", "--missing 'drop'"]),
        (at("D02", income="unknown"), ["'income'", "D02", "'unknown'"]),
        (at("D02", v=0.0), ["--variance 'v'", "D02", "positive"]),
        (at("D02", v=-1.0), ["--variance 'v'", "D02", "positive"]),
        (at("D02", district="D01"), ["'district'", "duplicate", "D01"]),
        (lambda table: table.with_columns(employed=2.0), ["collinear", "'employed'"]),
        (lambda table: table.head(2), ["only 2", "parameters"]),
        (lambda table: table.clear(), ["empty"]),
    ],
)
def test_bad_input_gives_one_message_and_no_file(pysae, folder, damage, words):
    damage(pl.read_csv("areas.csv")).write_csv("areas.csv")
    before = set(folder.iterdir())
    run = pysae(f"{AREAS} -o out.csv --report report.html", exit_code=2)
    (message,) = [line for line in run.stderr.splitlines() if not line.startswith("Warning: ")]
    assert all(word in message for word in words), message
    assert not run.stdout
    assert set(folder.iterdir()) == before


def test_one_output_that_fails_leaves_the_others_as_they_were(pysae):
    Path("out.csv").write_text("earlier")
    assert "'plot.gif'" in pysae(f"{AREAS} -o out.csv --plot plot.gif", exit_code=2).stderr
    assert Path("out.csv").read_text() == "earlier"


def test_dropped_rows_are_counted(pysae):
    at("D02", employed=None)(pl.read_csv("areas.csv")).write_csv("areas.csv")
    assert "Dropped 1 of" in pysae(f"{AREAS} --missing drop").stderr


def test_options_have_the_names_of_the_python_arguments():
    functions = {
        "direct": [sb.direct, sb.ReplicateWeights],
        "fay-herriot": [sb.fay_herriot, sb.Transform],
        "nested-error": [sb.nested_error, sb.NestedErrorModel.predict_means, sb.NestedErrorModel.save],
        "poverty-map": [sb.nested_error, sb.NestedErrorModel.predict],
        "allocate": [sb.allocate],
        "select-covariates": [sb.select_covariates],
    }
    # Files to write, and arguments that two functions of one command both have.
    own = {
        "output",
        "report",
        "plot",
        "flags",
        "details",
        "save",
        "population_domain",
        "census_domain",
        "predictor",
    }
    # Lists that a flag cannot nest, and arguments of ReplicateWeights whose bare names would mislead.
    own |= {
        "also",
        "cross_clusters",
        *(f"replicate_{name}" for name in ("kind", "scale", "factors", "centre")),
    }
    for name, called in functions.items():
        arguments = {
            argument for f in [*called, sb.read_table] for argument in inspect.signature(f).parameters
        }
        assert {
            option.name for option in typer.main.get_command(app).commands[name].params
        } <= arguments | own


def test_import_and_help_load_no_heavy_library():
    code = (
        "import sys, pysae_bridge, pysae_bridge.cli;"
        "print([name for name in ('rpy2', 'scipy', 'pandas', 'polars', 'numba') if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "[]"


@pytest.mark.parametrize("saved", [False, True])
def test_a_flexible_poverty_map(pysae, country, saved):
    source = f"{MODEL} --errors flexible --draws 20"
    if saved:
        pysae(f"nested-error {source} --seed 3 --save model.pysae")
        source = "--model model.pysae"
    pysae(f"poverty-map {source} --census census.parquet --threshold 8000 --seed 3 -o out.parquet")
    options = {"domain": "district", "errors": "flexible", "draws": 20, "seed": 3}
    model = sb.nested_error("income ~ age + employed", country.survey, **options)
    written(model.predict(country.census, threshold=8000, seed=3).estimates)
