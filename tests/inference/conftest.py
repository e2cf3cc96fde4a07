"""Results of the example country, each made once."""

import warnings

import numpy as np
import pytest

import pysae_bridge as sb
from examples import joint_errors_study


def quietly(make):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sb.SaeWarning)
        return make()


@pytest.fixture(scope="session")
def country():
    return sb.example_data()


@pytest.fixture(scope="session")
def fit(country):
    direct = sb.direct("income", country.survey, domain="district", weights="weight")
    return quietly(
        lambda: sb.fay_herriot("~ employed + urban", country.districts, domain="district", direct=direct)
    )


@pytest.fixture(scope="session")
def poverty(country):
    formula = "income ~ age + education + employed + urban"
    model = sb.nested_error(formula, country.survey, domain="district", transform="log")
    options = {
        "threshold": country.poverty_line,
        "household_size": "members",
        "draws": 2,
        "replicates": 40,
        "seed": 1,
    }
    indicators, levels = ["head_count", "total:head_count", "gini"], ["district", "region", "national"]
    return quietly(lambda: model.predict(country.census, indicators=indicators, levels=levels, **options))


@pytest.fixture(scope="session")
def family():
    """`family(name, seed)` is a result of that family of the study."""
    return lambda name, seed=1: quietly(
        lambda: joint_errors_study.FAMILIES[name](np.random.default_rng(seed))[0]
    )
