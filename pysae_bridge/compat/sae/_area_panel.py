"""sae's spatio-temporal functions: `eblupSTFH`, `pbmseSTFH` and `diagonalizematrix`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pysae_bridge._errors import ConvergenceWarning, InputError, choice, number, warn, whole_number
from pysae_bridge.area._sampling_covariance import require_room
from pysae_bridge.area._solution import report_replicates
from pysae_bridge.compat._column_matrix import column_matrix
from pysae_bridge.compat._differences import meets
from pysae_bridge.compat._runtime import RList, r_stream
from pysae_bridge.compat.sae._area_shared import SaeAreas, goodness, read_areas, report, square_matrix
from pysae_native.area.blocks import Blocks
from pysae_native.area.bootstrap import area_replicates, bootstrap_mse, parametric_draws
from pysae_native.area.likelihood import ModelFit
from pysae_native.area.patterns import Autoregressive, ComponentPattern, Pattern
from pysae_native.area.scoring import FisherScoring
from pysae_native.area.spatial import Neighbourhood, Spatial

_PARAMETERS = ("sigma21", "rho1", "sigma22", "rho2")
_STEADY_STEPS = 15
_MOST_CELLS = 250_000_000


def eblupSTFH(
    formula: str,
    D: int,
    T: int,
    vardir: Any,
    proxmat: Any,
    model: str = "ST",
    MAXITER: int = 100,
    PRECISION: float = 1e-4,
    theta_iter: bool = False,
    sigma21_start: float | None = None,
    rho1_start: float = 0.5,
    sigma22_start: float | None = None,
    rho2_start: float = 0.5,
    data: Any = None,
) -> RList:
    """EBLUPs under the spatio-temporal Fay-Herriot model, by REML, as `sae::eblupSTFH`.

    Parameters
    ----------
    formula, vardir, MAXITER, PRECISION, data
        As for `eblupFH`.
    D, T
        The numbers of areas and periods. The rows must run through the periods of each area in turn.
    proxmat
        The D by D spatial weights, used as given.
    model
        `"ST"` for area-by-period effects that follow an AR(1), `"S"` for independent ones.
    theta_iter
        Whether to return the parameters of each iteration.
    sigma21_start, rho1_start, sigma22_start, rho2_start
        The start for the variance and correlation over space, then over time. The variances start at half
        the median of `vardir` by default.

    Returns
    -------
    mapping
        `eblup` and `fit`: `model, convergence, iterations, estcoef, estvarcomp, estvarcomp_iterations,
        goodness`.

    Examples
    --------
    >>> import numpy as np
    >>> from pysae_bridge.compat import sae
    >>> ring = (np.roll(np.eye(30), 1, 0) + np.roll(np.eye(30), -1, 0)) / 2
    >>> y = np.random.RandomState(1).normal(size=(30, 4)) * 2 + np.arange(30)[:, None] % 7
    >>> result = sae.eblupSTFH("y ~ 1", 30, 4, np.ones(120), ring, model="S", data={"y": y.ravel()})
    >>> list(result.fit.estvarcomp.index)
    ['sigma21', 'rho1', 'sigma22']
    """
    areas = read_areas(formula, vardir, data, MAXITER, PRECISION)
    starts = (sigma21_start, rho1_start, sigma22_start, rho2_start)
    return _estimate(areas, D, T, proxmat, model, starts, theta_iter, "")[1]


def pbmseSTFH(
    formula: str,
    D: int,
    T: int,
    vardir: Any,
    proxmat: Any,
    B: int = 100,
    model: str = "ST",
    MAXITER: int = 100,
    PRECISION: float = 1e-4,
    theta_iter: bool = False,
    sigma21_start: float | None = None,
    rho1_start: float = 0.5,
    sigma22_start: float | None = None,
    rho2_start: float = 0.5,
    data: Any = None,
    *,
    seed: int | None = None,
) -> RList:
    """The result of `eblupSTFH` as `est`, and its parametric bootstrap `mse`, as `sae::pbmseSTFH`.

    `seed` calls `set_seed` first. R's own draws depend on rounding, so `mse` agrees with R's only within the
    Monte Carlo error of the `B` replicates. A refit that fails is drawn anew and counted in a warning.

    Examples
    --------
    >>> import numpy as np
    >>> from pysae_bridge.compat import sae
    >>> ring = (np.roll(np.eye(30), 1, 0) + np.roll(np.eye(30), -1, 0)) / 2
    >>> y = np.random.RandomState(1).normal(size=(30, 4)) * 2 + np.arange(30)[:, None] % 7
    >>> sae.pbmseSTFH("y ~ 1", 30, 4, np.ones(120), ring, B=3, data={"y": y.ravel()}, seed=1).mse.shape
    (120, 1)
    """
    areas = read_areas(formula, vardir, data, MAXITER, PRECISION)
    count, stream = whole_number("B", B, at_least=1), r_stream(seed)
    starts = (sigma21_start, rho1_start, sigma22_start, rho2_start)
    fit, result = _estimate(areas, D, T, proxmat, model, starts, theta_iter, "Xdt")
    if fit is None:
        return RList({"est": result, "mse": np.nan})
    meets("sae-B9")

    def refit(direct: np.ndarray) -> ModelFit:
        other = fit.refit(direct)
        return other if _standard_errors(other) is not None else replace(other, converged=False)

    replicates = area_replicates(fit, parametric_draws(fit, stream), count, refit=refit, redraw=True)
    mse = bootstrap_mse(fit, replicates).mse
    report_replicates(replicates, seed)
    return RList({"est": result, "mse": column_matrix(mse)})


def diagonalizematrix(A: Any, ntimes: int) -> np.ndarray:
    """The block diagonal matrix with `ntimes` copies of the matrix `A`, as `sae::diagonalizematrix`.

    Examples
    --------
    >>> from pysae_bridge.compat import sae
    >>> sae.diagonalizematrix([[1, 2]], 2).tolist()
    [[1.0, 2.0, 0.0, 0.0], [0.0, 0.0, 1.0, 2.0]]
    """
    count = whole_number("ntimes", ntimes, at_least=1)
    try:
        block = np.asarray(A, dtype=float)
    except (TypeError, ValueError):
        raise InputError("A must be a matrix of numbers.") from None
    if block.ndim != 2:
        raise InputError(f"A must be a matrix, but has shape {block.shape}.")
    if block.size * count**2 > _MOST_CELLS:
        raise InputError(
            f"The result would have {block.size * count**2:,} cells; the limit is {_MOST_CELLS:,}. Use "
            "scipy.sparse.block_diag."
        )
    result = np.zeros((count, block.shape[0], count, block.shape[1]))
    result[np.arange(count), :, np.arange(count)] = block
    return result.reshape(count * block.shape[0], count * block.shape[1])


def _structure(areas: SaeAreas, n_areas: int, n_periods: int, proxmat: Any, model: str) -> Spatial:
    n_areas, n_periods = whole_number("D", n_areas, at_least=2), whole_number("T", n_periods, at_least=2)
    if n_areas * n_periods != areas.direct.size:
        raise InputError(
            f"D = {n_areas} areas by T = {n_periods} periods need {n_areas * n_periods:,} rows, but data has "
            f"{areas.direct.size:,}. For a panel with gaps, use pysae_bridge.rao_yu."
        )
    require_room(n_areas, n_periods, "periods")
    pattern: Pattern = ComponentPattern(np.eye(n_periods)[None], ("time",))
    if model == "ST":
        pattern = Autoregressive(np.arange(n_periods), area_effect=False)
    within = Blocks(areas.variance.reshape(n_areas, n_periods, 1) * np.eye(n_periods), pattern)
    return Spatial(within, Neighbourhood(square_matrix(proxmat, "proxmat", n_areas)))


def _standard_errors(fit: ModelFit) -> np.ndarray | None:
    """From the information of the last step, as in R; None if that gives a negative variance."""
    assert fit.optimum.information is not None
    variances = np.linalg.inv(fit.optimum.information).diagonal()
    return np.sqrt(variances) if (variances >= 0).all() else None


def _wandered(fit: ModelFit) -> bool:
    """Whether the iteration was slow or left the parameter space, so that rounding may decide its path."""
    path, structure = np.asarray(fit.optimum.path), fit.structure
    return fit.iterations > _STEADY_STEPS or bool(
        ((path <= structure.lower) | (path >= structure.upper)).any()
    )


def _estimate(
    areas: SaeAreas,
    n_areas: int,
    n_periods: int,
    proxmat: Any,
    model: str,
    starts: tuple[float | None, ...],
    keep_path: bool,
    prefix: str,
) -> tuple[ModelFit | None, RList]:
    model = choice("model", model, ("ST", "S"))
    structure = _structure(areas, n_areas, n_periods, proxmat, model)
    names = list(_PARAMETERS[: len(structure.names)])
    start = [
        number(f"{name}_start", value, above=-1, below=1)
        if name.startswith("rho")
        else number(f"{name}_start", areas.median_variance / 2 if value is None else value, at_least=0)
        for name, value in zip(names, starts, strict=False)
    ]
    fit = areas.fit(structure, FisherScoring(start, areas.tolerance, areas.max_iterations))
    report(fit, "rao_yu")
    if fit is None or _wandered(fit):
        meets("sae-B9")
    summary = RList({"model": model, "convergence": False, "iterations": fit.iterations if fit else 0})
    summary.update(estcoef=np.nan, estvarcomp=np.nan, estvarcomp_iterations=None, goodness=np.nan)
    if keep_path and fit and fit.optimum.path is not None:
        path = np.vstack([fit.optimum.path[:-1], fit.parameters]) if fit.converged else fit.optimum.path[:-1]
        summary["estvarcomp_iterations"] = np.column_stack([np.arange(len(path)), path])
    if fit is None or not fit.converged:
        return None, RList({"eblup": np.nan, "fit": summary})
    errors = _standard_errors(fit)
    if errors is None:
        warn(
            "R's iteration ended where the information matrix is not positive definite, which R counts as "
            "not converged. Use pysae_bridge.rao_yu, whose search is safeguarded.",
            ConvergenceWarning,
        )
    summary.update(
        convergence=errors is not None,
        estcoef=areas.coefficients(fit, prefix),
        estvarcomp=pd.DataFrame(
            {"estimate": fit.parameters, "std.error": 0.0 if errors is None else errors}, names
        ),
        goodness=pd.Series(goodness(fit)),
    )
    return None if errors is None else fit, RList({"eblup": column_matrix(fit.estimate), "fit": summary})
