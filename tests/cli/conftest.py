import shlex

import pytest
from typer.testing import CliRunner

import pysae_bridge as sb
from pysae_bridge.cli._app import app


@pytest.fixture(scope="session")
def country():
    return sb.example_data()


@pytest.fixture
def folder(country, tmp_path, monkeypatch):
    """A working folder with the example tables, and the direct estimates in `areas.csv`."""
    monkeypatch.chdir(tmp_path)
    country.survey.write_csv("survey.csv")
    country.census.write_parquet("census.parquet")
    country.districts.write_csv("districts.csv")
    country.neighbours.write_csv("neighbours.csv")
    direct = sb.direct("income", country.survey, domain="district", weights="weight").estimates
    known = direct.select(district="domain", income="estimate", v="mse")
    country.districts.join(known, on="district", how="left").write_csv("areas.csv")
    return tmp_path


@pytest.fixture
def pysae(folder):
    def run(line, exit_code=0):
        outcome = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
        assert outcome.exit_code == exit_code, outcome.output
        return outcome

    return run
