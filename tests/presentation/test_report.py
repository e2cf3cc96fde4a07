"""The quality report states the right figures, escapes everything, and needs no network."""

import pytest

import pysae_bridge as sb
from pysae_bridge.presentation._report import precision_table
from pysae_bridge.presentation._view import full_table
from tests.browser import open_page


def test_gain_over_the_direct_estimates(result):
    rules = sb.PublicationRules()
    row = precision_table(full_table(result, rules, intact=True), rules).row(0, named=True)
    assert (row["areas"], row["sampled"], row["MSE ratio"], row["areas improved"]) == (12, 10, 0.25, 1)
    assert row["model CV"] == pytest.approx(result.estimates["cv"][:10].median())
    assert (row["publish"], row["caution"], row["suppress"]) == (4, 5, 3)


def test_the_report_in_a_browser_without_a_network(result, shapes, tmp_path):
    path = tmp_path / "report.html"
    with pytest.warns(sb.DataWarning, match="No shape") as raised:
        result.report(path, shapes=shapes[1:], domain="id", flags=True)
    assert len(raised) == 1
    with open_page(path) as page:
        text = page.evaluate("document.body.innerText")
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 8
        assert page.evaluate("document.querySelectorAll('script, i, x, this, td b').length") == 0
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        assert page.evaluate("[...document.links].every(link => document.querySelector(link.hash))")
        assert (page.requests, page.errors) == ([], [])
    for expected in [
        "A <i>model</i>",
        "y ~ <x>",
        "mind <this>",
        "<script>alert(1)</script>",
        "slope",
        "No shape",
    ]:
        assert expected in text
    first, last = result.estimates["estimate"][[0, -1]]
    assert f"\t{first:.1f}\t" in text or f"\t{first:.2f}\t" in text
    assert "A00007\t0\t-\t-\t-\t-\t-\t-\tsuppress" in text and f"{last:.2f}" not in text


def test_the_browser_check_can_fail(tmp_path):
    (tmp_path / "a.html").write_text('<img src="absent.png">')
    with open_page(tmp_path / "a.html") as page:
        assert [url.rsplit("/", 1)[1] for url in page.requests] == ["absent.png"]


def test_a_fit_alone(result, tmp_path):
    fit = sb.Fit(
        title="Fit", coefficients=result.coefficients, variance_components={"unit": 7.25}, converged=False
    )
    fit.report(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert "7.25" in page and "<b>No</b>converged" in page and "Precision" not in page
    with pytest.raises(sb.InputError, match="Predict first"):
        fit.report(tmp_path / "a.html", flags=True)
