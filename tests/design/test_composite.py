import numpy as np
import polars as pl
import pytest

import pysae_bridge as sb

DESIGN = {"domain": "domain", "weights": "w", "strata": "stratum", "cluster": "psu"}
REGIONS = dict(zip("HGFEDCBA", ["south"] * 4 + ["north"] * 4, strict=True))


@pytest.fixture(scope="module")
def parts(survey, units):
    return sb.direct("y", survey, **DESIGN), sb.synthetic("y ~ x", survey, population=units, **DESIGN)


def test_weights_follow_the_formulas(parts):
    direct, synthetic = parts
    own, variance = direct.estimates["estimate"].to_numpy(), direct.estimates["mse"].to_numpy()
    other, mse = synthetic.estimates["estimate"].to_numpy(), synthetic.estimates["mse"].to_numpy()
    distance = (other - own) ** 2
    optimal = np.clip(1 - variance / distance, 0, 1)
    by_class = 1 - variance.reshape(2, 4).sum(axis=1) / distance.reshape(2, 4).sum(axis=1)
    share = (synthetic.details["estimated_size"] / synthetic.details["size"]).to_numpy()

    for weight, options in [
        (optimal, {"method": "optimal"}),
        (np.repeat(optimal.reshape(2, 4).mean(axis=1), 4), {"method": "optimal_class", "classes": REGIONS}),
        (1 - variance.sum() / distance.sum(), {}),
        (np.repeat(np.maximum(by_class, 0), 4), {"classes": REGIONS}),
        (np.minimum(1, share / 1.05), {"method": "sample_size", "delta": 1.05}),
    ]:
        result = sb.composite(direct, synthetic, **options)
        np.testing.assert_allclose(result.details["shrinkage"], weight)
        np.testing.assert_allclose(result.estimates["estimate"], weight * own + (1 - weight) * other)
        np.testing.assert_allclose(result.estimates["mse"], weight**2 * variance + (1 - weight) ** 2 * mse)


def test_longford_composition(simple):
    direct = sb.direct("y", simple, domain="domain", strata="domain", weights="w")
    own, variance, n = (direct.estimates[name].to_numpy() for name in ("estimate", "mse", "n"))
    between = own.var(ddof=1) - variance.mean()
    omega = between / (n * variance)
    b = 1 / (1 + n * omega)

    result = sb.composite(direct, method="longford").estimates
    np.testing.assert_allclose(result["estimate"], (1 - b) * own + b * simple["y"].mean())  # eq. (2)
    np.testing.assert_allclose(
        result["mse"], between / (1 + n * omega) + b**2 * ((n / 300) ** 2 @ variance)
    )  # (3)
    given = sb.composite(direct, method="longford", variance_ratio=0.1)
    np.testing.assert_allclose(1 - given.details["shrinkage"], 1 / (1 + 0.1 * n))


def test_longford_mse_matches_a_simulation():
    rng = np.random.default_rng(0)
    truth, domain = rng.normal(10, 0.4, 3000), np.repeat(np.arange(3000), 20)
    data = pl.DataFrame({"d": domain, "y": rng.normal(truth[domain], 2)})
    result = sb.composite(sb.direct("y", data, domain="d", strata="d"), method="longford").estimates

    # The mean of 3,000 squared errors is within 2.6%; weights from 20 units each cost a few per cent more.
    assert result["mse"].mean() == pytest.approx(
        np.mean((result["estimate"].to_numpy() - truth) ** 2), rel=0.12
    )


@pytest.mark.parametrize("method", ["james_stein", "optimal", "optimal_class", "sample_size"])
def test_unsampled_and_one_unit_domains(survey, units, method):
    sample = pl.concat([survey.filter(pl.col("domain") < "G"), survey.filter(domain="G").head(1)])
    options = {**DESIGN, "population": units, "indicators": ["mean", "total"]}
    with pytest.warns(sb.EstimateWarning):
        direct = sb.direct("y", sample, **options)
    synthetic = sb.synthetic("y ~ x", sample, **options)
    with pytest.warns(sb.EstimateWarning, match="missing or 0 in 1 area .'G'"):
        result = sb.composite(direct, synthetic, method=method).estimates

    assert result.tail(2).equals(synthetic.estimates.tail(2))
    assert result["mse"].min() > 0
    assert result["mse"].null_count() == 0


def test_a_domain_with_no_poor_in_its_sample_is_not_taken_as_exact(simple):
    data = simple.with_columns(poor=(pl.col("y") < 12) & (pl.col("domain") != "C"))
    with pytest.warns(sb.EstimateWarning, match="'C'"):
        result = sb.composite(sb.direct("poor", data, domain="domain"), method="longford")

    assert result.estimates["estimate"][2] > 0
    assert result.estimates["lower"].min() >= 0


def test_bad_input(parts, survey, units):
    direct, synthetic = parts
    other_outcome = sb.direct("x", survey, **DESIGN)
    totals = sb.direct("y", survey, **DESIGN, indicators="total")
    for arguments, options, message in [
        ((synthetic, direct), {}, "first argument"),
        ((direct,), {}, "second argument"),
        ((direct, synthetic), {"method": "longford"}, "no synthetic"),
        ((totals,), {"method": "longford"}, "not totals"),
        ((totals, synthetic), {}, "same indicators"),
        ((other_outcome, synthetic), {}, "same outcome"),
        ((sb.direct("y", survey, domain="region"), synthetic), {}, "lacks 2"),
        ((direct, synthetic), {"classes": {"A": 1}}, "lacks 7"),
        ((direct, synthetic), {"method": "optimal", "classes": REGIONS}, "classes= applies"),
    ]:
        with pytest.raises(sb.InputError, match=message):
            sb.composite(*arguments, **options)


def test_parts_for_different_people_give_a_warning(survey, units, parts):
    direct = sb.direct("y", survey, where="x>0", **DESIGN)
    with pytest.warns(sb.DataWarning, match="where='x>0' and the synthetic ones where=None"):
        sb.composite(direct, parts[1])
    alike = sb.synthetic("y ~ x", survey, population=units, where="x > 0", **DESIGN)
    assert not sb.composite(direct, alike).warnings
