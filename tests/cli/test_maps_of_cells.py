"""Cells, several poverty lines and the export, from the command line and from a job file."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import pysae_bridge as sb

COMMAND = """poverty-map 'income ~ education + employed' survey.csv --domain district --transform log
--census cells.parquet --count len --threshold food=5000 --threshold 60% --indicators total:head_count
--draws 1 --replicates 0 --seed 1 --export sub/draws.parquet -o sub/out.parquet"""
JOB = """
format_version = 1
seed = 1
[inputs]
survey = "../survey.csv"
cells = "../cells.parquet"
[steps.model]
call = "nested_error"
formula = "income ~ education + employed"
data = "@survey"
domain = "district"
transform = "log"
[steps.map]
call = "predict"
model = "@model"
census = "@cells"
count = "len"
threshold = { food = 5000, "60%" = { MedianShare = { share = 0.6 } } }
indicators = "total:head_count"
draws = 1
replicates = 0
export = "draws.parquet"
write = { estimates = "out.parquet" }
"""


@pytest.mark.parametrize("line", [COMMAND, "run sub/job.toml"], ids=["command", "job"])
def test_a_map_of_cells_at_two_lines(pysae, folder, country, line):
    country.census.group_by("district", "education", "employed").len().write_parquet("cells.parquet")
    (folder / "sub").mkdir()
    (folder / "sub/job.toml").write_text(JOB)

    pysae(line)

    model = sb.nested_error(
        "income ~ education + employed", country.survey, domain="district", transform="log"
    )
    lines = {"food": 5000, "60%": sb.MedianShare(0.6)}
    expected = model.predict(country.census, indicators="total:head_count", threshold=lines, replicates=0)
    columns = ["domain", "indicator", "estimate"]
    assert_frame_equal(pl.read_parquet("sub/out.parquet")[columns], expected.estimates[columns])
    assert pl.read_parquet("sub/draws.parquet").height == country.census.height
