"""Flags on absolute precision, and the plots, maps and report section that rest on joint errors."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from matplotlib.collections import PathCollection

import pysae_bridge as sb
from pysae_bridge._record import ResultRecord
from pysae_bridge._results import estimate_table
from pysae_native.replicates.joint import FactorErrors


def rates(estimate, deviation, labels=None, **record):
    deviation = np.broadcast_to(deviation, len(estimate)).astype(float)
    labels = pl.Series(np.arange(len(estimate))) if labels is None else labels
    table = estimate_table(
        labels, "head_count", estimate, deviation**2, None, np.ones(len(labels), bool), limits=(0, 1)
    )
    return sb.Result(
        title="Rates", estimates=table, _record=ResultRecord(errors=FactorErrors(deviation), **record)
    )


@pytest.fixture
def mapped(result):
    return rates(np.linspace(0.05, 0.6, 12), 0.02, result.estimates["domain"])


def fills(figure):
    drawn = next(each for each in figure.axes[0].collections if isinstance(each, PathCollection))
    return [tuple(colour) for colour in drawn.get_facecolor()[::-1]]


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ({}, "suppress publish publish"),
        ({"exempt_se": 0.01}, "publish publish publish"),
        (
            {"exempt_se": {"head_count": 0.01}, "caution_se": 0.03, "suppress_width": 0.25},
            "publish caution suppress",
        ),
        ({"caution_cv": None, "suppress_cv": None, "suppress_se": 0.05}, "publish publish suppress"),
    ],
)
def test_limits_on_the_standard_error_and_the_width(limits, expected):
    flags = rates([0.004, 0.3, 0.5], [0.0036, 0.04, 0.08]).flags(sb.PublicationRules(**limits))
    assert flags["flag"].to_list() == expected.split()


def test_a_sample_without_variation_meets_no_absolute_limit():
    rules = sb.PublicationRules(caution_cv=None, suppress_cv=None, suppress_se=0.05)
    assert rates([0.0, 0.2], [0.0, 0.01], kind="direct").flags(rules)["flag"].to_list() == [
        "suppress",
        "publish",
    ]
    with pytest.raises(sb.InputError, match="Did you mean 'head_count'"):
        rates([0.1], 0.01).flags(sb.PublicationRules(exempt_se={"headcount": 0.01}))


def test_a_failed_check_keeps_rows_from_publication_and_leads_the_report(tmp_path):
    result = rates([0.3, 0.01], 0.01, withheld={"head_count": "the model does not fit"})
    assert result.flags().select("flag", "reason").rows() == [
        ("caution", "the model does not fit"),
        ("suppress", "CV above 33.3%"),
    ]
    replace(result, warnings=("DataWarning: minor", "ModelWarning: major")).report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert page.index("major") < page.index('class="tiles"') < page.index("minor") < page.index('id="ranks"')


def test_the_plot_of_ranks_names_the_areas_in_order_and_hides_the_suppressed():
    figure = rates([0.5, 0.01, 0.2], 0.01).plot("ranks", flags=True)
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == ["2", "0"]


def test_classes_percent_labels_and_a_fixed_scale(mapped, shapes):
    assert [
        fills(mapped.map(shapes, domain="id", classes=4)).count(colour)
        for colour in fills(mapped.map(shapes, domain="id", classes=4))
    ] == [3] * 12
    figure = mapped.map(shapes, domain="id", classes=[0, 0.12, 1], percent=True)
    figure.draw_without_rendering()
    assert [label.get_text() for label in figure.axes[1].get_yticklabels()] == ["0%", "12%", "100%"]
    lower = rates(np.linspace(0.05, 0.3, 12), 0.02, mapped.estimates["domain"])
    first, second = (
        fills(each.map(shapes, domain="id", limits=(0, 1), colours="viridis")) for each in (mapped, lower)
    )
    assert first[0] == second[0] and first[-1] != second[-1]
    with pytest.raises(sb.InputError, match="increasing order"):
        mapped.map(shapes, domain="id", classes=[0.5, 0.2])


def test_maps_of_exceedance_and_of_clear_change(mapped, shapes):
    colours = fills(mapped.map(shapes, domain="id", exceedance=0.3))
    assert len(set(colours[:5])) == len(set(colours[6:])) == 1 and len(set(colours)) == 3
    change = sb.change(rates(np.full(12, 0.3), 0.025, mapped.estimates["domain"]), mapped)
    colours = fills(change.map(shapes, domain="id", value="significance"))
    assert [colours.count(colours[i]) for i in (0, 5, 11)] == [4, 3, 5]
