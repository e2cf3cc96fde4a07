"""Running an estimator under the invariants that every result keeps, and comparing two runs."""

import functools
import warnings

import numpy as np
import polars as pl

import pysae_bridge as sb
from tests.field.country import country
from tests.field.estimators import ESTIMATORS

FIGURES = {"estimate": 1, "lower": 1, "upper": 1, "mse": 2}
# Only rounding differs between the runs compared. It can move the optimum of a likelihood, and so every
# figure, by the square root of the machine's precision, 1.5e-8, times the likelihood's flatness.
ROUNDING = 1e-6


def estimates(name, given, labels=None, warning="", unsaid=None):
    """The estimator's table, by area number: area i is called `labels[i]`.

    Each call checks that intervals hold their estimates, that a figure is missing only if a warning
    names its area, and that no warning of another library gets out. `warning` is text to expect, and
    `unsaid` text that no warning may have.
    """
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        result = ESTIMATORS[name].run(given)
    assert not [str(each.message) for each in raised if not issubclass(each.category, sb.SaeWarning)]
    table = getattr(result, "estimates", result)
    figures = [figure for figure in FIGURES if figure in table]
    gaps = table.filter(~pl.all_horizontal(pl.col(figures).is_finite().fill_null(False)))
    said = " ".join(str(each.message) for each in raised)
    assert warning in said
    assert unsaid is None or unsaid not in said
    assert gaps.is_empty() or any(f"'{label}'" in said for label in gaps["domain"]), (gaps, said)
    if "lower" in table:
        outside = table.filter(~pl.col("estimate").is_between(pl.col("lower"), pl.col("upper")))
        assert outside.is_empty(), outside
    area = table["domain"].cast(pl.String)
    area = area.cast(int) if labels is None else area.replace_strict(labels.cast(str), range(len(labels)))
    indicator = pl.col("indicator").str.strip_chars("`").str.strip_suffix(given.suffix)
    keys = ["area", "indicator", *(["period"] if "period" in table else [])]
    return table.with_columns(indicator, area=area).select(*keys, *figures).sort(keys)


@functools.cache
def usual(name, n_areas=24):
    return estimates(name, country(n_areas))


def undrawn(name):
    """The figures that do not depend on random draws."""
    traits = ESTIMATORS[name].traits
    return [] if "simulated" in traits else ["estimate"] if "bootstrap" in traits else list(FIGURES)


def assert_same(found, expected, figures=FIGURES, unit=1.0):
    """`found` is `expected` with y multiplied by `unit`."""
    keys = [name for name in expected.columns if name not in FIGURES]
    assert found.select(keys).rows() == expected.select(keys).rows()
    has_unit = expected["indicator"].str.contains("^(mean|ratio|total|median|y|y2|quantile_..)$").to_numpy()
    for figure in set(figures) & set(expected.columns):
        ours = found[figure].to_numpy() / np.where(has_unit, unit ** FIGURES[figure], 1)
        theirs = expected[figure].to_numpy()
        # A figure that is 0 but for rounding is compared with the others of its column.
        floor = 1e-12 * np.nanmax(np.abs(theirs), initial=0)
        np.testing.assert_allclose(ours, theirs, rtol=ROUNDING, atol=floor, err_msg=figure)
