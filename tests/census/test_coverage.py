"""A short run of the study in examples/coverage_study.py."""

import runpy
from pathlib import Path


def test_intervals_cover_93_to_97_percent():
    script = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "coverage_study.py"))
    table = script["study"](script["DESIGNS"]["plain"], 60, replicates=50)
    areas = table.filter(table["kind"] != "provinces")
    assert areas.height == 6
    assert areas["standard_error"].max() < 0.007
    assert areas["coverage"].is_between(0.93, 0.97).all()
    assert areas["mse_ratio"].is_between(0.85, 1.15).all()
