"""What is particular to crossed domains: their order, neighbours, levels, maps, files and commands."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from typer.testing import CliRunner

import pysae_bridge as sb
from pysae_bridge.cli._app import app
from tests.field.country import country

pytestmark = pytest.mark.filterwarnings("ignore::pysae_bridge.SaeWarning")

BOTH = ["zone", "sex"]
ZONE, SEX = pl.col("area") // 2, pl.when(pl.col("area") % 2 == 0).then(pl.lit("F")).otherwise(pl.lit("M"))
SURVEY, CENSUS, AREAS, PANEL = (
    country().tables[name].with_columns(zone=ZONE, sex=SEX, region=ZONE // 6)
    for name in ("survey", "census", "areas", "panel")
)
RING = pl.DataFrame({"domain": range(12), "neighbour": np.roll(range(12), 1)})
MAP = {"indicators": "mean", "replicates": 12, "seed": 1, "threads": 1}


def area_model(areas=AREAS, domain=BOTH, **options):
    return sb.fay_herriot("y ~ x", areas, domain=domain, variance="v", **options)


def same_figures(first, second, columns=("estimate", "mse")):
    assert_frame_equal(first.estimates[list(columns)], second.estimates[list(columns)], rel_tol=1e-7)


def test_rows_are_sorted_column_by_column():
    model = sb.nested_error("y ~ x", SURVEY.reverse(), domain=BOTH)
    for result in (
        area_model(AREAS.reverse()),
        model.predict_means(AREAS.reverse()),
        model.predict(CENSUS, **MAP),
    ):
        assert result.estimates.select(BOTH).rows() == AREAS.select(BOTH).rows()


def test_direct_estimates_may_cross_the_columns_in_another_order():
    def fit(domain):
        return sb.stepwise(
            "~ x", AREAS, domain=BOTH, direct=sb.direct("y", SURVEY, domain=domain, weights="w")
        )

    same_figures(fit(BOTH[::-1]), fit(BOTH))
    with pytest.raises(sb.InputError, match=r"made with domain=\['zone'\]"):
        fit("zone")


def test_neighbours_of_the_plain_area_link_like_with_like():
    linked, areas = pl.concat([RING * 2, RING * 2 + 1]), AREAS.filter(pl.col("area") != 5)
    linked = linked.filter(pl.col("domain") != 5, pl.col("neighbour") != 5)
    same_figures(area_model(areas, neighbours=RING), area_model(areas, "area", neighbours=linked))
    tests = (
        sb.spatial_tests("x", areas, domain=domain, neighbours=links)
        for domain, links in ((BOTH, RING), ("area", linked))
    )
    assert_frame_equal(*tests)
    with pytest.raises(sb.InputError, match="Put the column of these areas first"):
        area_model(domain=BOTH[::-1], neighbours=RING)


def test_sampling_covariances_of_a_panel_are_listed_by_the_crossed_columns():
    def fit(domain):
        listed = AREAS.select(domain).with_columns(first=2020, second=2021, covariance=0.2)
        return sb.rao_yu(
            "y ~ x", PANEL, domain=domain, period="year", variance="v", sampling_covariance=listed
        )

    same_figures(fit(BOTH), fit("area"))


def test_a_crossed_level_of_a_census_is_the_aggregate_of_its_domains(tmp_path):
    CENSUS.with_columns(pl.col("sex").cast(pl.Categorical)).write_parquet(tmp_path / "census.parquet")
    model = sb.nested_error("y ~ x + sex", SURVEY, domain=BOTH)
    result = model.predict(
        tmp_path / "census.parquet", levels=[BOTH[::-1], ["region", "sex"], "region"], **MAP
    )
    level = result.estimates.filter(level="region / sex")
    summed = result.aggregate(AREAS, by=["region", "sex"], size="size").estimates
    assert_frame_equal(
        level["domain", "region", "estimate", "n"], summed["domain", "region", "estimate", "n"]
    )
    assert level["zone"].is_null().all() and result.details["direct"].null_count() == 1
    assert result.estimates.filter(level="region")["region"].to_list() == [0, 1]
    assert result.differences([((0, "F"), (0, "M"))], level="region / sex")["first"].to_list() == ["0 / F"]
    with pytest.raises(sb.InputError, match="missing values: 'sex'"):
        model.predict(CENSUS.with_columns(sex=pl.when(pl.col("id") > 0).then("sex")), **MAP)


FITS = {
    "normal": lambda: sb.nested_error("y ~ x", SURVEY, domain=BOTH, cluster=["cluster", "sex"], strata=BOTH),
    "flexible": lambda: sb.nested_error("y ~ x", SURVEY, domain=BOTH, errors="flexible", draws=20, seed=1),
    "logistic": lambda: sb.logistic_mixed("poor ~ x", SURVEY, domain=BOTH),
    "multivariate": lambda: sb.multivariate_nested_error(["y ~ x", "y2 ~ x"], SURVEY, domain=BOTH),
}


@pytest.mark.parametrize("name", FITS)
def test_a_saved_model_keeps_its_crossing(name, tmp_path):
    def estimates(model):
        return (
            model.predict_means(CENSUS) if name == "multivariate" else model.predict(CENSUS, seed=1, **few)
        ).estimates

    model, few = FITS[name](), {} if name == "flexible" else {"replicates": 2}
    model.save(tmp_path / "model.pysae")
    found = estimates(sb.load_model(tmp_path / "model.pysae"))
    assert_frame_equal(found, estimates(model))
    assert found.columns[-2:] == model.effects.columns[-2:] == BOTH


def test_a_map_takes_one_group_and_the_shapes_of_the_plain_areas(tmp_path):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    shapes = geopandas.GeoDataFrame(
        {"code": range(12)}, geometry=[shapely.box(i, 0, i + 1, 1) for i in range(12)]
    )
    fit = area_model()
    with pytest.raises(sb.InputError, match="where=\"sex == 'F'\""):
        fit.map(shapes, domain="code")
    men, scale = fit.estimates.filter(sex="M"), {"limits": (10, 30), "domain": "code"}
    plain = sb.Result(title="", estimates=men.with_columns(domain="zone").drop(BOTH))
    figures = fit.map(shapes, where="sex == 'M'", **scale), plain.map(shapes, **scale)
    np.testing.assert_array_equal(*(each.axes[0].collections[0].get_facecolor() for each in figures))
    assert "sex == 'M'" in fit.map(shapes, domain="code", where="sex == 'M'", exceedance=20).get_suptitle()
    assert len(fit.plot("ranks", where="sex == 'M'").axes[0].get_yticklabels()) == 12


def test_evaluation_and_allocation_cross_their_columns():
    population = CENSUS.with_columns(y=pl.col("x") * pl.col("k"), half=pl.col("cluster") % 4)

    def study(**design):
        return sb.evaluate(
            "y", population, estimators={}, per_cluster=3, samples=2, seed=1, threads=1, **design
        )

    crossed = study(
        domain=BOTH, strata=BOTH, cluster=["area", "half"], n=dict.fromkeys(AREAS[BOTH].rows(), 2)
    )
    assert_frame_equal(crossed.table, study(domain="area", strata="area", cluster="cluster", n=48).table)
    plan = sb.allocate(AREAS.reverse(), domain=BOTH, size="size", n=99).table
    assert plan[BOTH].rows() == AREAS[BOTH].rows() == crossed.domains[BOTH].rows()


def test_commands_and_jobs_cross_columns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, table in {"areas": AREAS, "survey": SURVEY, "census": CENSUS}.items():
        table.write_csv(f"{name}.csv")

    def run(command):
        outcome = CliRunner().invoke(
            app, [*command.split(), "--domain", "zone", "--domain", "sex", "-o", "out.csv"]
        )
        assert outcome.exit_code == 0, outcome.output
        return pl.read_csv("out.csv")

    expected = area_model(sample_size="n").estimates
    assert_frame_equal(run("fay-herriot y~x areas.csv --variance v --sample-size n"), expected)
    assert run("allocate areas.csv --size size -n 99 --publish-n 10 --penalty 50")["publishable"].sum() == 8
    mapped = run("poverty-map y~x survey.csv --census census.csv --replicates 0 --levels region*sex")
    assert mapped["domain"].unique(maintain_order=True).to_list() == ["0 / F", "0 / M", "1 / F", "1 / M"]
    (tmp_path / "job.toml").write_text(
        """format_version = 1
        inputs.areas = "areas.csv"
        [steps.fit]
        call = "fay_herriot"
        formula = "y ~ x"
        data = "@areas"
        domain = ["zone", "sex"]
        variance = "v"
        sample_size = "n"
        write.estimates = "job.csv"
        """
    )
    sb.run_job("job.toml")
    assert_frame_equal(pl.read_csv("job.csv"), expected)
