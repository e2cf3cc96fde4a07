"""Every case, against its recording and against live R."""

import pytest

from pysae_validation.suite import catalogue, run_case
from pysae_validation.suite._recordings import FOLDER

CASES = catalogue()


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_case_agrees_with_its_recording(case):
    outcome = run_case(case, recorded=True)
    assert outcome.status == "agrees", outcome.detail


@pytest.mark.parametrize(
    "case", [pytest.param(case, id=case.name, marks=pytest.mark.needs_r(*case.packages)) for case in CASES]
)
def test_case_agrees_with_live_r(case):
    outcome = run_case(case)
    assert outcome.status == "agrees", outcome.detail


def test_every_recording_belongs_to_a_case():
    assert {path.stem for path in FOLDER.glob("*.json")} <= {case.name for case in CASES}
