"""Tables as they come: large or small numbers, odd codes and names, any order, any container."""

import itertools
import unicodedata

import polars as pl
import polars.selectors as cs
import pytest

import pysae_bridge as sb
from pysae_bridge.compat import emdi
from tests.field.checks import FIGURES, assert_same, estimates, undrawn, usual
from tests.field.country import GROUPS, LABELS, country
from tests.field.estimators import ESTIMATORS, having

READERS = having(without="alike")
AREAS = country().tables["areas"].height
# Above 2^53, so that neighbouring codes would merge as floating-point numbers.
LONG_CODES = pl.Series(range(9_007_199_254_740_993, 9_007_199_254_740_993 + AREAS))
# These differ only in their leading zeros, or only in an accent.
ODD_CODES = pl.Series(
    [f"{start}{number}" for start in ("", "0", "00", "Évora ", "Evora ", "Èvora ") for number in range(1, 5)]
)


@pytest.mark.parametrize("name", having("large"))
def test_two_thousand_areas_in_a_tiny_and_a_huge_unit(name):
    tiny, huge = (estimates(name, country(2000).in_unit(unit)) for unit in (1e-4, 1e6))
    assert_same(huge, tiny, unit=1e10)
    assert "mse" not in tiny or (tiny["mse"] > 0).mean() > 0.5


@pytest.mark.parametrize("name", having("r_tolerance"))
def test_an_absolute_stop_rule_of_r_warns_in_a_tiny_unit_and_does_no_harm_in_a_huge_one(name):
    with pytest.warns(sb.SaeWarning) as raised:
        ESTIMATORS[name].run(country(2000).in_unit(1e-4))
    assert any("absolute tolerance" in str(each.message) for each in raised)
    exact = usual("fay_herriot-reml", 2000).with_columns(indicator=pl.lit("mean"))
    assert_same(estimates(name, country(2000).in_unit(1e6)), exact, ["estimate"], unit=1e6)


@pytest.mark.parametrize("name", READERS)
def test_names_with_a_dot_and_codes_of_16_digits_as_numbers_in_one_table_and_text_in_another(name):
    first = "w.2020" if "units" in ESTIMATORS[name].traits else "v.2020"
    labels = cs.by_name(*(f"{label}.2020" for label in LABELS), require_all=False)

    def as_text_in_other_tables(table):
        return table if first in table else table.with_columns(labels.cast(str))

    given = country().relabelled(LONG_CODES).but(suffix=".2020", carrier=as_text_in_other_tables)
    assert_same(estimates(name, given, LONG_CODES), usual(name), undrawn(name))


@pytest.mark.parametrize("name", READERS)
def test_files_with_odd_codes_and_a_spoilt_column_that_is_not_used(name, tmp_path):
    paths = (tmp_path / f"{number}.csv" for number in itertools.count())

    def written(table):
        """R takes narrow tables by position, so these get no further column."""
        if table.width > 4:
            table = table.with_columns(spoilt=pl.int_range(pl.len()).cast(str).replace("1", "unknown"))
        table.write_csv(path := next(paths))
        return path

    given = country().relabelled(ODD_CODES).but(carrier=written)
    # add_census_means hands back whole tables to choose covariates from, so each column's faults matter.
    unsaid = None if name == "predict-chosen" else "spoilt"
    assert_same(estimates(name, given, ODD_CODES, unsaid=unsaid), usual(name), undrawn(name))


@pytest.mark.parametrize(
    "name", [name for name in having("joins", "units", without="alike") if not name.startswith("sae.")]
)
def test_accents_meet_however_unicode_spells_them(name):
    decomposed = pl.Series([unicodedata.normalize("NFD", code) for code in ODD_CODES])
    given = country().relabelled(decomposed, only=["survey"])
    given = given.relabelled(ODD_CODES, only=[table for table in given.tables if table != "survey"])
    found = estimates(name, given, ODD_CODES)
    assert_same(found, usual(name), undrawn(name))


@pytest.mark.filterwarnings("ignore::pysae_bridge.SaeWarning")
@pytest.mark.parametrize("name", having("joins", "units", without="alike"))
def test_codes_that_lost_their_leading_zeros_are_not_taken_for_unsampled_areas(name):
    padded = pl.Series([f"{number:02d}" for number in range(AREAS)])
    given = country().relabelled(padded, only=["survey"])
    if name.startswith("sae.p") or name == "sae.eblupBHF":
        with pytest.warns(sb.SaeWarning, match="'00'"):
            ESTIMATORS[name].run(given)
    else:
        with pytest.raises(sb.InputError, match=r"'00'.*leading zeros"):
            ESTIMATORS[name].run(given)


@pytest.mark.parametrize("name", READERS)
def test_pandas_with_spaces_in_names_other_orders_of_columns_and_levels_and_unused_categories(name):
    def as_pandas(table):
        """The census has its own order of levels. R takes narrow tables by position, so these keep theirs."""
        frame = table.to_pandas()
        groups = [*GROUPS[:1], "unused", *GROUPS[1:]] if "y 2020" in frame else ["other", *GROUPS[::-1]]
        levels = {"group 2020": groups, "area 2020": range(AREAS + 2, -1, -1)}
        for column in set(levels) & set(frame):
            frame[column] = frame[column].astype("category").cat.set_categories(levels[column])
        return frame[frame.columns[::-1]] if table.width > 4 else frame

    figures = undrawn(name) if "r_stream" in ESTIMATORS[name].traits else FIGURES
    assert_same(estimates(name, country().but(suffix=" 2020", carrier=as_pandas)), usual(name), figures)


def test_a_spoilt_column_in_a_file_of_targets(tmp_path):
    (path := tmp_path / "target.csv").write_text("group,target,spoilt\na,20,1\nb,21,2\nc,22,unknown\n")
    fit = ESTIMATORS["fay_herriot-reml"].run(country())
    found = sb.benchmark(fit, path, population=country()("areas"), size="size", region="group")
    assert "spoilt" not in str(found.warnings)
    assert found.estimates["estimate"].mean() == pytest.approx(21)


@pytest.mark.filterwarnings("ignore::pysae_bridge.SaeWarning")
def test_a_labelled_covariate_is_a_factor_in_both_files_of_ebp(tmp_path):
    tables = (country()(name).rename({"group": "kind"}) for name in ("census", "survey"))
    frames = [table.to_pandas().astype({"kind": "category"}) for table in tables]
    paths = [tmp_path / "census.dta", tmp_path / "survey.dta"]
    for frame, path in zip(frames, paths, strict=True):
        frame.to_stata(path, write_index=False)
    found, expected = (
        emdi.ebp("y ~ x + kind", census, "area", survey, "area", L=2, transformation="log").ind.Mean.tolist()
        for census, survey in (paths, frames)
    )
    assert found == pytest.approx(expected)
