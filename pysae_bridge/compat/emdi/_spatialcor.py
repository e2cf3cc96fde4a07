"""emdi's `spatialcor.tests`."""

from __future__ import annotations

from typing import Any

import pandas as pd
import polars as pl

from pysae_bridge._errors import InputError
from pysae_bridge._tables import numeric_column
from pysae_bridge.area._spatial_tests import checked_tests
from pysae_bridge.compat._arguments import vector
from pysae_bridge.compat.sae._area_shared import square_matrix


def spatialcor_tests(direct: Any, corMatrix: Any) -> pd.DataFrame:
    """Moran's and Geary's tests for positive spatial autocorrelation, as `emdi::spatialcor.tests`.

    Parameters
    ----------
    direct
        The direct estimates, none missing.
    corMatrix
        The spatial weights, in the same order. They are used as given.

    Returns
    -------
    pandas.DataFrame
        `Statistics, Value, p.value`.

    Examples
    --------
    >>> import numpy as np
    >>> from pysae_bridge.compat import emdi
    >>> ring = (np.roll(np.eye(6), 1, 0) + np.roll(np.eye(6), -1, 0)) / 2
    >>> emdi.spatialcor_tests([1, 2, 3, 3, 2, 1], ring)["Value"].round(4).tolist()
    [0.5, 0.4167]
    """
    values = numeric_column(pl.DataFrame(vector(direct, "direct")), "direct", "direct")
    weights = square_matrix(corMatrix, "corMatrix", values.size)
    if (weights.data < 0).any():
        raise InputError("corMatrix has negative weights. Write 0 for areas that do not adjoin.")
    tests = checked_tests(values, weights, "direct", count_islands=False)
    return pd.DataFrame(
        {
            "Statistics": ["Moran's I", "Geary's C"],
            "Value": [test.statistic for test in tests],
            "p.value": [test.p_value for test in tests],
        }
    )
