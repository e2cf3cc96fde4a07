"""sae's spatial Fay-Herriot functions: `eblupSFH`, `mseSFH`, `pbmseSFH` and `npbmseSFH`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pysae_bridge._errors import choice, whole_number
from pysae_bridge.area._solution import report_replicates
from pysae_bridge.compat._column_matrix import column_matrix
from pysae_bridge.compat._differences import follows_r, meets
from pysae_bridge.compat._runtime import RList, r_stream
from pysae_bridge.compat.sae._area_shared import (
    SaeAreas,
    goodness,
    read_areas,
    report,
    report_negative,
    square_matrix,
)
from pysae_native.area.bootstrap import (
    Draw,
    area_replicates,
    bootstrap_mse,
    parametric_draws,
    resampled_draws,
)
from pysae_native.area.likelihood import Likelihood, ModelFit
from pysae_native.area.mse import second_order_mse
from pysae_native.area.scoring import FisherScoring, relative_change
from pysae_native.area.search import SearchOutcome
from pysae_native.area.spatial import Neighbourhood, Spatial
from pysae_native.r_random import RStream


class SpatialScoring:
    """The spatial iteration of sae and emdi. Each of its defects is warned of once, when a fit meets it."""

    def __init__(self, median_variance: float, tolerance: float, max_iterations: int) -> None:
        self._scoring = FisherScoring(
            (median_variance, 0.5), tolerance, max_iterations, signed=True, to_unit=True
        )
        self._met: set[str] = set()

    def __call__(self, likelihood: Likelihood) -> SearchOutcome:
        optimum = self._scoring(likelihood)
        path = optimum.path
        assert path is not None
        early = optimum.converged and relative_change(path[-2], path[-1]) > self._scoring.tolerance
        if early and self._corrects("sae-B6"):
            self._scoring = replace(self._scoring, signed=False)
        elif abs(optimum.parameters[1]) == 1 and self._corrects("sae-B7"):
            self._scoring = replace(self._scoring, to_unit=False)
        else:
            return optimum
        return self(likelihood)

    def _corrects(self, key: str) -> bool:
        first = key not in self._met
        self._met.add(key)
        return first and not follows_r(key)


def eblupSFH(
    formula: str,
    vardir: Any,
    proxmat: Any,
    method: str = "REML",
    MAXITER: int = 100,
    PRECISION: float = 1e-4,
    data: Any = None,
) -> RList:
    """EBLUPs under the Fay-Herriot model with SAR area effects, as `sae::eblupSFH`.

    Parameters
    ----------
    formula, vardir, MAXITER, PRECISION, data
        As for `eblupFH`.
    proxmat
        The spatial weights, dense or sparse, in the order of the rows. They are used as given.
    method
        `"REML"` or `"ML"`.

    Returns
    -------
    mapping
        `eblup` and `fit`: `method, convergence, iterations, estcoef, refvar, spatialcorr, goodness`.

    Examples
    --------
    >>> import numpy as np
    >>> from pysae_bridge.compat import sae
    >>> ring = (np.roll(np.eye(7), 1, 0) + np.roll(np.eye(7), -1, 0)) / 2
    >>> result = sae.eblupSFH("y ~ 1", [1] * 7, ring, data={"y": [-3, -1, 2, 6, 3, -2, 1]})
    >>> result.fit.convergence, result.eblup.shape
    (True, (7, 1))
    """
    return _estimate(read_areas(formula, vardir, data, MAXITER, PRECISION), proxmat, method, "")[1]


def mseSFH(
    formula: str,
    vardir: Any,
    proxmat: Any,
    method: str = "REML",
    MAXITER: int = 100,
    PRECISION: float = 1e-4,
    data: Any = None,
) -> RList:
    """The result of `eblupSFH` as `est`, and the second-order `mse` of each area, as `sae::mseSFH`.

    Examples
    --------
    >>> import numpy as np
    >>> from pysae_bridge.compat import sae
    >>> ring = (np.roll(np.eye(7), 1, 0) + np.roll(np.eye(7), -1, 0)) / 2
    >>> sae.mseSFH("y ~ 1", [1] * 7, ring, data={"y": [-3, -1, 2, 6, 3, -2, 1]}).mse.shape
    (7,)
    """
    fit, result = _estimate(read_areas(formula, vardir, data, MAXITER, PRECISION), proxmat, method, "X")
    return RList({"est": result, "mse": report_negative(second_order_mse(fit).total) if fit else np.nan})


def pbmseSFH(
    formula: str,
    vardir: Any,
    proxmat: Any,
    B: int = 100,
    method: str = "REML",
    MAXITER: int = 100,
    PRECISION: float = 1e-4,
    data: Any = None,
    *,
    seed: int | None = None,
) -> RList:
    """The parametric bootstrap MSE of `eblupSFH` from `B` replicates, as `sae::pbmseSFH`.

    The result has `est`, and the table `mse` with the columns `mse` and `msebc`, which is corrected for
    bias. `seed` calls `set_seed` first. A refit that fails is drawn anew and counted in a warning.

    Examples
    --------
    >>> import numpy as np
    >>> from pysae_bridge.compat import sae
    >>> ring = (np.roll(np.eye(40), 1, 0) + np.roll(np.eye(40), -1, 0)) / 2
    >>> areas = {"y": 3 * np.sin(np.arange(40) / 2) + np.arange(40) % 3 * 2, "v": np.ones(40)}
    >>> list(sae.pbmseSFH("y ~ 1", "v", ring, B=3, data=areas, seed=1).mse.columns)
    ['mse', 'msebc']
    """
    areas = read_areas(formula, vardir, data, MAXITER, PRECISION)
    return _bootstrap(areas, proxmat, method, B, seed, parametric_draws)


def npbmseSFH(
    formula: str,
    vardir: Any,
    proxmat: Any,
    B: int = 100,
    method: str = "REML",
    MAXITER: int = 100,
    PRECISION: float = 1e-4,
    data: Any = None,
    *,
    seed: int | None = None,
) -> RList:
    """As `pbmseSFH`, but resampling the fitted effects and errors, as `sae::npbmseSFH`. REML only.

    Examples
    --------
    >>> import numpy as np
    >>> from pysae_bridge.compat import sae
    >>> ring = (np.roll(np.eye(40), 1, 0) + np.roll(np.eye(40), -1, 0)) / 2
    >>> areas = {"y": 3 * np.sin(np.arange(40) / 2) + np.arange(40) % 3 * 2, "v": np.ones(40)}
    >>> sae.npbmseSFH("y ~ 1", "v", ring, B=3, data=areas, seed=1).mse.shape
    (40, 2)
    """
    areas = read_areas(formula, vardir, data, MAXITER, PRECISION)
    return _bootstrap(areas, proxmat, choice("method", method, ("REML",)), B, seed, resampled_draws)


def _estimate(areas: SaeAreas, proxmat: Any, method: str, prefix: str) -> tuple[ModelFit | None, RList]:
    method = choice("method", method, ("REML", "ML"))
    weights = Neighbourhood(square_matrix(proxmat, "proxmat", areas.direct.size))
    rule = SpatialScoring(areas.median_variance, areas.tolerance, areas.max_iterations)
    fit = areas.fit(Spatial.of_areas(areas.variance, weights), rule, method)
    report(fit, "fay_herriot")
    iterations = fit.iterations if fit else 0
    if iterations in (0, areas.max_iterations):
        meets("sae-B8")
    summary = RList({"method": method, "convergence": bool(fit and fit.converged), "iterations": iterations})
    if fit is None or not fit.converged:
        summary.update(estcoef=np.nan, refvar=np.nan, spatialcorr=np.nan, goodness=np.nan)
        return None, RList({"eblup": np.nan, "fit": summary})
    summary.update(
        estcoef=areas.coefficients(fit, prefix),
        refvar=float(fit.parameters[0]),
        spatialcorr=float(fit.parameters[1]),
        goodness=pd.Series(goodness(fit)),
    )
    return fit, RList({"eblup": column_matrix(fit.estimate), "fit": summary})


def _bootstrap(
    areas: SaeAreas,
    proxmat: Any,
    method: str,
    count: int,
    seed: int | None,
    draws: Callable[[ModelFit, RStream], Draw],
) -> RList:
    count, stream = whole_number("B", count, at_least=1), r_stream(seed)
    fit, result = _estimate(areas, proxmat, method, "X")
    if fit is None:
        return RList({"est": result, "mse": np.nan})
    replicates = area_replicates(fit, draws(fit, stream), count, redraw=True)
    found = bootstrap_mse(fit, replicates, corrected=True)
    report_replicates(replicates, seed)
    if replicates.failed:
        meets("sae-B8")
    assert found.corrected is not None
    table = pd.DataFrame({"mse": found.mse, "msebc": report_negative(found.corrected, "msebc")})
    return RList({"est": result, "mse": table})
