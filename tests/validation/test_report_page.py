"""The report on a script, in a real browser with the network off."""

import dataclasses
from pathlib import Path

from pysae_validation.script import _storage
from pysae_validation.script._page import write_html
from pysae_validation.script._replay import replay
from pysae_validation.script._report import report
from tests.browser import open_page

# A script with a known defect, and a district named <script>.
SAMPLE = Path(__file__).parents[1] / "formats" / "script-recording-v1.zip"


def test_the_report_opens_offline_and_shows_labels_as_text(tmp_path):
    recording = dataclasses.replace(_storage.load(SAMPLE), failure='<img src="absent.png"> is no table')
    write_html(report(recording, list(replay(recording)), live=False), tmp_path / "report.html")
    with open_page(tmp_path / "report.html") as page:
        text = page.evaluate("document.body.innerText")
        assert (page.requests, page.errors) == ([], [])
        assert page.evaluate("document.querySelectorAll('script, img').length") == 0
        assert page.evaluate("document.querySelectorAll('#calls .badge.good').length") == len(recording.calls)
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        assert page.evaluate("[...document.links].every(a => document.getElementById(a.hash.slice(1)))")
    for expected in (
        "Failed.",
        "is no table",
        "sae-B1 in call",
        "-73.3%",
        "<script>",
        recording.script_sha256,
    ):
        assert expected in text
