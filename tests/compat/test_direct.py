"""Where sae's and emdi's design-based functions depart from R. Agreement is shown by the validation cases."""

import numpy as np
import pandas as pd
import pytest

import pysae_bridge as sb
from pysae_bridge import compat
from pysae_bridge.compat import emdi, sae

SIZES = pd.DataFrame({"code": ["b", "a", "c"], "N": [20, 20, 20]})


def test_the_standard_deviation_with_replacement_follows_r_unless_corrected():
    arguments = {"y": [1, 2, 3, 6], "dom": [1] * 4, "sweight": [5] * 4, "domsize": [[1, 20]], "replace": True}
    with pytest.warns(sb.RDefectWarning, match="sae-B1"):
        as_r = sae.direct(**arguments)["SD"][0]
    with compat.corrected():
        right = sae.direct(**arguments)["SD"][0]

    assert right == pytest.approx(np.std([1, 2, 3, 6], ddof=1) / 2)
    assert as_r == pytest.approx(right * np.sqrt(3))


def test_factor_codes_keep_their_labels_and_ssd_takes_the_whole_result():
    sizes = SIZES.assign(code=pd.Categorical(SIZES["code"], ["c", "b", "a"]))
    dom, weights = pd.Categorical(["a", "a", "b", "b"]), [10, 10, 5, 5]
    with pytest.warns(sb.EstimateWarning, match="'c'"):
        direct = sae.direct([7, 9, 2, 6], dom, weights, sizes)
    result = sae.ssd(dom, weights, SIZES, direct, SIZES.assign(N=[1.0, 2.0, 3.0]))

    assert direct["Domain"].tolist() == ["c", "b", "a"]
    assert result.to_dict("list") == {
        "Domain": ["a", "b", "c"],
        "ssd": [8, 1.5, 3],
        "CompWeight": [1, 0.5, 0],
    }


def test_post_strata_on_one_side_only_are_named():
    with pytest.raises(sb.InputError, match=r"'young'.*empty"):
        sae.pssynt([10], [10], ["old"], {"area": [1], "old": [10], "young": [10]})
    with pytest.warns(sb.DataWarning, match="'young'"):
        result = sae.pssynt([10, 3], [10, 10], ["old", "young"], {"area": [1], "old": [10]})
    assert result["PsSynthetic"][0] == 10


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        (None, "domsize is required"),
        (SIZES.iloc[:1], "lacks 1"),
        (SIZES.iloc[[0, 1, 1]], "duplicate"),
        (SIZES.assign(N=1), "larger"),
    ],
)
def test_bad_sizes(sizes, message):
    with pytest.raises(sb.InputError, match=message):
        sae.direct([1, 2, 3], ["a", "a", "b"], domsize=sizes)


def test_emdi_resamples_within_the_design():
    y = np.r_[1:11, 101:111]
    data = pd.DataFrame({"y": y, "domain": "all", "stratum": y > 50})
    result = emdi.direct("y", data, "domain", design="stratum", threshold=5, var=True, B=300)

    # Without strata it would be 125. The tolerance is three standard errors for 300 replicates.
    assert result.MSE["Mean"][0] == pytest.approx(np.var(y[:10]) / 20, rel=0.25)


def test_emdi_keeps_calibration_rows_in_line(simple):
    data = simple.to_pandas()
    gaps = data.assign(y=data["y"].mask(data.index == 4))
    x = np.column_stack([np.ones(300), data["x"]])
    options = {"weights": "w", "var": True, "B": 3, "boot_type": "calibrate"}

    with pytest.raises(sb.InputError, match="na_rm=True"):
        emdi.direct("y", gaps, "region")
    with pytest.warns(sb.DataWarning, match="Dropped 1"):
        dropped = emdi.direct("y", gaps, "region", X_calib=x, na_rm=True, **options)
    complete = emdi.direct("y", data.drop(4), "region", X_calib=np.delete(x, 4, axis=0), **options)
    pd.testing.assert_frame_equal(dropped.MSE, complete.MSE)
    for calibration, message in [
        ({}, "needs X_calib"),
        ({"X_calib": x[:5]}, "shape"),
        ({"X_calib": x, "totals": [1]}, "one number for each"),
        ({"X_calib": x, "totals": [2400, 1]}, "cannot be raked"),
    ]:
        with pytest.raises(sb.InputError, match=message):
            emdi.direct("y", data, "region", **options, **calibration)
