"""sae's BHF functions where they depart from R. Agreement with R is among the validation cases."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysae_bridge as sb
from pysae_bridge import compat
from pysae_bridge.compat import sae
from pysae_bridge.compat._differences import differences_met


@pytest.fixture
def arguments(tables):
    means = tables.means().to_pandas()
    return {
        "formula": "y ~ x + z",
        "dom": "area",
        "meanxpop": means[["area", "x", "z"]],
        "popnsize": means[["area", "N"]],
        "data": tables.survey.to_pandas(),
    }


def test_rows_follow_the_sample_and_agree_with_the_main_api(tables, arguments):
    result = sae.eblupBHF(**arguments | {"dom": arguments["data"]["area"].to_numpy()})
    assert result.eblup["domain"].tolist() == tables.survey["area"].unique(maintain_order=True).to_list()
    expected = tables.fit().predict_means(tables.means(), size="N").estimates["estimate"][:12]
    assert_allclose(result.eblup.sort_values("domain")["eblup"], expected, rtol=1e-10)
    assert result.fit.fixed.index.tolist() == ["Xs(Intercept)", "Xsx", "Xsz"]


@pytest.mark.parametrize("names", [["z", "x"], ["MeanZ", "MeanX"], ["pop_z", "other"]])
def test_b10_columns_named_in_another_order_are_followed(arguments, names):
    swapped = arguments["meanxpop"][["area", "z", "x"]].set_axis(["area", *names], axis=1)
    with pytest.warns(sb.DataWarning, match="sae-B10"):
        found = sae.eblupBHF(**arguments | {"meanxpop": swapped})
    assert found.eblup.equals(sae.eblupBHF(**arguments).eblup)


def test_columns_with_other_names_are_read_by_position(arguments):
    expected = sae.eblupBHF(**arguments).eblup["eblup"]
    means = arguments["meanxpop"]
    with_intercept = np.column_stack([means["area"], np.ones(14), means["x"], means["z"]])
    for table in (means.set_axis(["code", "size", "tax"], axis=1), means.to_numpy(), with_intercept):
        assert_allclose(sae.eblupBHF(**arguments | {"meanxpop": table}).eblup["eblup"], expected)
    with pytest.raises(sb.InputError, match="2 columns, for 'x', 'z'"):
        sae.eblupBHF(**arguments | {"meanxpop": means[["area", "x"]]})


def test_b11_collinear_covariates_are_named(arguments):
    with differences_met() as met, pytest.raises(sb.InputError, match="collinear"):
        sae.eblupBHF(**arguments | {"formula": "y ~ x + I(2 * x)"})
    assert met == ["sae-B11"]


def test_b13_the_inverse_mirrors_as_r_does_unless_corrected():
    with pytest.warns(sb.RDefectWarning, match="sae-B13"):
        assert sae.bxcx([-3, 1], 1, InverseQ=True).tolist() == [2, 2]
    with compat.corrected("sae-B13"), pytest.warns(sb.EstimateWarning, match="become 0"):
        assert sae.bxcx([-3, 1], 1, InverseQ=True).tolist() == [0, 2]


def test_bxcx_says_when_it_shifts():
    with pytest.warns(sb.DataWarning, match=r"0\.25 is added"):
        assert_allclose(sae.bxcx([0, 1], 0), np.log([0.25, 1.25]))
    with pytest.raises(sb.InputError, match="missing"):
        sae.bxcx([1, None], 0)


def test_b14_a_fully_sampled_domain_has_no_error(tables, arguments):
    whole = pd.concat([arguments["data"], tables.census.filter(area=114).to_pandas()])
    with differences_met() as met:
        mse = sae.pbmseBHF(**arguments | {"data": whole}, B=5, seed=1).mse["mse"]
    assert met == ["sae-B14"] and mse.iloc[-1] < 1e-25 and (mse.iloc[:-1] > 1e-3).all()


def test_b15_factor_codes_are_matched_by_label(arguments):
    arguments |= {"formula": "y ~ x", "meanxpop": arguments["meanxpop"][["area", "x"]], "B": 3, "seed": 2}
    codes = arguments["meanxpop"]["area"].astype(str)
    factor = arguments["meanxpop"].assign(area=pd.Categorical(codes, codes[::-1]))
    assert sae.pbmseBHF(**arguments | {"meanxpop": factor}).mse.equals(sae.pbmseBHF(**arguments).mse)


def test_unlisted_and_unsampled_domains_and_dropped_rows_warn(arguments):
    with pytest.warns(sb.DataWarning) as caught:
        data = arguments["data"].assign(y=lambda frame: frame["y"].mask(frame.index == 3))
        table = sae.eblupBHF(**arguments | {"data": data}, selectdom=[114, 999, 102]).eblup
    assert table["eblup"].isna().tolist() == [False, True, False] and table["sampsize"][:2].tolist() == [0, 0]
    text = " ".join(str(each.message) for each in caught)
    assert "Dropped 1" in text and "lacks the domains '999'" in text and "'114' have no sample" in text
    with pytest.raises(sb.InputError, match="smaller than the sample"):
        sae.eblupBHF(**arguments | {"popnsize": arguments["popnsize"].assign(N=2)})


@pytest.mark.needs_r("sae")
def test_the_bootstrap_leaves_the_stream_where_r_does(r, arguments):
    tables = {name: arguments[name] for name in ("meanxpop", "popnsize", "data")}
    expected = r(
        """set.seed(4)
        capture.output(sae::pbmseBHF(y ~ x + z, area, c(113, 102), meanxpop, popnsize, B = 3, data = data))
        list(following = runif(1))""",
        **tables,
    )
    with pytest.warns(sb.DataWarning):
        sae.pbmseBHF(**arguments, selectdom=[113, 102], B=3, seed=4)
    assert compat._runtime.r_stream().uniform(1)[0] == expected["following"][0]


def test_an_ordered_factor_is_refused_since_r_codes_it_otherwise(arguments):
    arguments["data"]["z"] = pd.cut(arguments["data"]["x"], 2)
    with pytest.raises(sb.InputError, match=r"'z' is an ordered factor.*as_unordered"):
        sae.eblupBHF(**arguments)
