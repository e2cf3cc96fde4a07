"""What R users write without thinking: matrices with vectors, loose variables, and estimates as a table."""

import itertools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pysae_bridge as sb
from pysae_bridge.compat import emdi, sae, stats
from pysae_validation.suite import data

pytestmark = pytest.mark.filterwarnings("ignore::pysae_bridge.SaeWarning")
AREAS = data.areas()


@pytest.fixture(scope="module")
def fh():
    return emdi.fh("y ~ x1 * region", "v", AREAS, "area", MSE=True)


def test_every_one_column_matrix_meets_a_vector_row_by_row(fh):
    y = np.random.RandomState(1).normal(size=(30, 4)) * 2 + np.arange(30)[:, None] % 7
    in_time = sae.pbmseSTFH(
        "y ~ 1", 30, 4, np.ones(120), data.grid_neighbours(), 2, data={"y": y.ravel()}, seed=1
    )
    matrices = [
        sae.mseFH("y ~ x1", "v", data=AREAS).est.eblup,
        sae.eblupSFH("y ~ x1", "v", data.grid_neighbours(), data=AREAS).eblup,
        in_time.est.eblup,
        in_time.mse,
        *(fh.model[key] for key in ("random_effects", "real_residuals", "std_real_residuals")),
    ]
    for matrix in matrices:
        vector = np.arange(len(matrix))
        assert_array_equal(vector * matrix, (vector * matrix[:, 0])[:, None])


@pytest.mark.parametrize("kind", [np.asarray, list, pd.Series])
def test_the_rule_holds_through_a_whole_expression(kind):
    fit = sae.mseFH("y ~ x1", "v", data=AREAS)
    eblup, plain, root = fit.est.eblup, np.asarray(fit.est.eblup)[:, 0], kind(np.sqrt(fit.mse))
    assert_allclose(100 * (root / abs(eblup)), 100 * (np.sqrt(fit.mse) / plain)[:, None])
    assert_allclose(
        (eblup.round(1) - root) * root, ((plain.round(1) - np.sqrt(fit.mse)) * np.sqrt(fit.mse))[:, None]
    )
    assert np.where(np.sqrt(fit.mse) > 0.6, eblup, root).shape == (30, 1)
    assert (pickle.loads(pickle.dumps(eblup)) > root).shape == (30, 1)


def test_numpy_keeps_its_other_rules():
    eblup = sae.eblupFH("y ~ x1", "v", data=AREAS).eblup
    assert (eblup - eblup.T).shape == (30, 30)
    assert (np.ones(30) @ eblup).shape == (1,)
    assert type(eblup.sum()) is np.float64
    assert (AREAS[["x1", "x2"]] / eblup).shape == (30, 2)
    vector = np.ones(30)
    vector *= eblup
    assert_array_equal(vector, eblup.ravel())


def test_formulas_take_loose_vectors():
    expected = sae.eblupFH("y ~ x1 + I(x2^2)", "v", data=AREAS).eblup
    milk, y, x1, power = AREAS, AREAS["y"].to_numpy(), AREAS["x1"].tolist(), 2  # noqa: F841
    X = np.column_stack([x1, AREAS["x2"] ** 2])  # noqa: F841
    for formula in ("y ~ x1 + I(milk$x2^power)", "milk$y ~ X"):
        assert_allclose(sae.eblupFH(formula, AREAS["v"]).eblup, expected)
    assert list(sae.eblupFH("y ~ X", AREAS["v"]).fit.estcoef.index) == ["(Intercept)", "X1", "X2"]
    # A column of the table comes before a variable of the same name.
    y = y[:5]
    assert_allclose(sae.eblupFH("y ~ X", "v", data=AREAS).eblup, expected)
    with pytest.raises(sb.InputError, match="y has 5"):
        sae.eblupFH("y ~ X", AREAS["v"])
    with pytest.raises(sb.InputError, match="data is required"):
        sae.eblupFH("a ~ b", AREAS["v"])


def test_unit_level_formulas_take_loose_vectors(tables):
    means = tables.means().to_pandas()
    population = {"meanxpop": means[["area", "x"]], "popnsize": means[["area", "N"]]}
    y, x = tables.survey["y"], tables.survey["x"]  # noqa: F841
    loose = sae.eblupBHF("y ~ x", tables.survey["area"], **population)
    pd.testing.assert_frame_equal(
        loose.eblup, sae.eblupBHF("y ~ x", "area", data=tables.survey, **population).eblup
    )


def test_lm_takes_loose_vectors():
    y, x, weights = AREAS["y"], AREAS["x1"].to_numpy(), 1 / AREAS["v"]  # noqa: F841
    expected = stats.lm("y ~ x1", AREAS.assign(w=weights), weights="w")
    assert_allclose(stats.lm("y ~ x", weights=weights).fitted, expected.fitted)


def test_pandas_and_polars_take_estimators_for_a_table(fh):
    table = emdi.estimators(fh, "FH", CV=True)
    pd.testing.assert_frame_equal(pd.DataFrame(table), table.ind)
    assert len(table) == 30
    assert AREAS.merge(table, left_on="area", right_on="Domain")["FH"].equals(fh.ind["FH"])
    assert pd.concat([table, table]).shape == (60, 3)
    table["percent"] = 100 * table["FH_CV"]
    assert "percent" in table.ind and "percent" not in table.copy().drop(columns="percent")
    assert dict(table).keys() == {"ind", "ind_name"}


def test_estimators_behaves_as_a_table(fh, tmp_path):
    table = emdi.estimators(fh, "FH", CV=True)
    assert list(table) == ["ind", "ind_name"]
    assert table.shape == (30, 3) and table.head(2).shape == table.tail(2).shape == (2, 3)
    assert table["FH"].equals(fh.ind["FH"]) and table.FH.equals(fh.ind["FH"])
    assert_array_equal(np.asarray(table), table.ind[["FH", "FH_CV"]])
    assert table.subset("FH > 9", "Domain").equals(table[table["FH"] > 9][["Domain"]])
    assert "a030" in repr(table)
    table.to_csv(tmp_path / "fh.csv", index=False)
    assert sb.read_table(tmp_path / "fh.csv").columns == ["Domain", "FH", "FH_CV"]
    assert pickle.loads(pickle.dumps(table)).as_data_frame().equals(table.ind)
    assert emdi.direct("FH", table, "Domain").framework.N_smp == 30


def test_family_and_terms(fh):
    assert emdi.family(fh) == {"family": "gaussian", "link": "identity"}
    terms = emdi.terms(fh)
    assert (terms.term_labels, terms.order, terms.intercept) == (["x1", "region", "x1:region"], [1, 1, 2], 1)
    assert terms.factors["x1:region"].to_dict() == {"y": 0, "x1": 1, "region": 1}


def test_write_ods_holds_what_the_workbook_holds(tmp_path):
    labels = ["=1+1", "a & <b>", *AREAS["area"][2:]]
    fit = emdi.fh("y ~ x1", "v", AREAS.assign(area=labels), "area", MSE=True)
    emdi.write_ods(fit, tmp_path / "a.ods", MSE=True, split=True)
    found = sb.read_table(tmp_path / "a.ods", sheet="MSE Estimators")
    assert found["Domain"].to_list() == labels
    assert_array_equal(found["FH"], fit.MSE["FH"])


def test_lm_refuses_a_missing_outcome():
    with pytest.raises(sb.InputError, match="'y' in 1 of 30 rows"):
        stats.lm("y ~ x1", AREAS.assign(y=AREAS["y"].mask(AREAS.index == 3)))


def test_r_words_for_true_and_false_are_refused(fh):
    with pytest.raises(sb.InputError, match="replace must be True or False"):
        sae.direct([1, 2, 3, 6], [1] * 4, [5] * 4, [[1, 20]], replace="FALSE")
    with pytest.raises(sb.InputError, match="InverseQ must be True or False"):
        sae.bxcx([1, 2], 0.5, "F")
    with pytest.raises(sb.InputError, match="na_rm must be True or False"):
        emdi.direct("y", AREAS, "region", na_rm="FALSE")


def test_one_misspelt_label_does_not_silently_misplace_the_shares(fh):
    shares = (AREAS.set_index("area")["n"] / AREAS["n"].sum()).rename({"a003": "A003"})
    with pytest.warns(sb.DataWarning, match="labels of share lack the domains 'a003'"):
        emdi.benchmark(fh, 9, shares[::-1])
    with warnings.catch_warnings(action="error"):
        emdi.benchmark(fh, 9, shares)


def test_a_bootstrap_without_an_mse_names_the_domain():
    calls = itertools.count()
    census = data.population()[["domain", "x1"]]

    def fails_later(y):
        return np.nan if next(calls) > 3 else y.mean()

    with pytest.warns(sb.EstimateWarning, match="leaves no MSE in the domains 'd01'"):
        sae.pbmseebBHF(
            "income ~ x1", "domain", "d01", census, 3, 2, data.sample(), indicator=fails_later, seed=1
        )
