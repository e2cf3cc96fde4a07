"""The options of `fay_herriot`, resolved, with the combinations that have no method refused."""

from __future__ import annotations

import math
from dataclasses import dataclass

from pysae_bridge._errors import InputError, choice, number, resolve_seed, whole_number
from pysae_bridge._unused import warn_unused_replicates
from pysae_bridge.area._options import Bootstrap, MeasurementError, Pretest, Robust, Transform

METHODS = {
    "reml": "restricted maximum likelihood",
    "ml": "maximum likelihood",
    "fay_herriot": "Fay-Herriot moments",
    "prasad_rao": "Prasad-Rao moments",
    "aml": "adjusted maximum likelihood (Li-Lahiri)",
    "areml": "adjusted restricted likelihood (Li-Lahiri)",
    "aml_yl": "adjusted maximum likelihood (Yoshimori-Lahiri)",
    "areml_yl": "adjusted restricted likelihood (Yoshimori-Lahiri)",
    "pretest": "pre-test estimator",
    "pt_aml": "PT-AML",
    "reml_aml": "REML-AML",
    "robust": "robust (Sinha-Rao)",
}
_MSES = ("analytic", "zero_adjusted", "pretest", "bootstrap", "jackknife")
_ALWAYS_POSITIVE = ("aml", "areml", "aml_yl", "areml_yl")


@dataclass(frozen=True)
class AreaSettings:
    """What to compute. `mse` is None when none is wanted; `alpha` serves the method, `mse_alpha` the MSE."""

    method: str
    alpha: float
    robust: Robust | None
    errors: MeasurementError | None
    mse: str | None
    mse_alpha: float
    bootstrap: Bootstrap | None
    calibration: Bootstrap | None
    transform: Transform | None
    confidence: float
    replicates: int
    seed: int | None
    progress: bool | None

    @property
    def uses_formula(self) -> bool:
        """Whether the analytic MSE is needed: as the MSE, or for intervals on a transformed scale."""
        return self.mse in ("analytic", "zero_adjusted", "pretest") or bool(self.bootstrap and self.transform)


def read_settings(
    *,
    method: object,
    mse: object,
    intervals: object,
    transform: object,
    confidence: float,
    replicates: int,
    seed: int | None,
    progress: bool | None,
    effects: dict[str, object],
) -> AreaSettings:
    """`effects` holds the arguments `scale`, `neighbours` and `coordinates`."""
    name, alpha, robust, errors = _method(method)
    replicates = whole_number("replicates", replicates)
    kind, mse_alpha, bootstrap = _mse(mse, name, alpha, replicates)
    confidence = number("confidence", confidence, above=0, below=1)
    calibration = _calibration(intervals, confidence, replicates)
    if transform is not None and not isinstance(transform, Transform):
        transform = Transform(choice("transform", transform, ("log", "arcsine", "logit")))
    if bootstrap is not None or calibration is not None:
        seed = resolve_seed(seed)
    else:
        if seed is not None:
            resolve_seed(seed)
        warn_unused_replicates(replicates, "Pass mse='bootstrap' or intervals='bootstrap' to use it.")
    settings = AreaSettings(
        name,
        alpha,
        robust,
        errors,
        kind,
        mse_alpha,
        bootstrap,
        calibration,
        transform,
        confidence,
        replicates,
        seed,
        progress,
    )
    _refuse_unsupported(settings, [argument for argument, value in effects.items() if value is not None])
    return settings


def _method(method: object) -> tuple[str, float, Robust | None, MeasurementError | None]:
    alpha = Pretest().alpha
    if isinstance(method, Pretest):
        return "pt_aml" if method.adjusted else "pretest", method.alpha, None, None
    if isinstance(method, Robust):
        return "robust", alpha, method, None
    if isinstance(method, MeasurementError):
        return "measurement_error", alpha, None, method
    if isinstance(method, str):
        method = "fay_herriot" if method.casefold() == "fh" else method.replace("-", "_")
    name = choice("method", method, METHODS)
    return name, alpha, Robust() if name == "robust" else None, None


def _mse(
    mse: object, method: str, alpha: float, replicates: int
) -> tuple[str | None, float, Bootstrap | None]:
    if isinstance(mse, Pretest):
        if mse.adjusted:
            raise InputError("Pretest(adjusted=True) is an estimator. Pass it as method=, not as mse=.")
        return "pretest", mse.alpha, None
    if mse is not None and not isinstance(mse, Bootstrap):
        kind = choice("mse", mse.replace("-", "_") if isinstance(mse, str) else mse, _MSES)
        if kind != "bootstrap":
            return "jackknife" if (method, kind) == ("measurement_error", "analytic") else kind, alpha, None
        mse = Bootstrap()
    return ("bootstrap", alpha, mse) if mse is not None and replicates else (None, alpha, None)


def _calibration(intervals: object, confidence: float, replicates: int) -> Bootstrap | None:
    if not isinstance(intervals, Bootstrap):
        if choice("intervals", intervals, ("normal", "bootstrap")) == "normal":
            return None
        intervals = Bootstrap()
    if replicates == 0:
        return None
    if intervals.bias_corrected:
        raise InputError("bias_corrected applies to mse=. Leave it out of the Bootstrap given as intervals=.")
    fewest = math.ceil(2 / (1 - confidence) - 1 - 1e-9)
    if replicates < fewest:
        raise InputError(
            f"Bootstrap intervals at confidence={confidence:g} need at least {fewest} replicates, but have "
            f"{replicates}. Pass replicates={max(fewest, 1000)}."
        )
    return intervals


def _refuse_unsupported(settings: AreaSettings, effects: list[str]) -> None:
    def refuse(first: str, second: str, remedy: str) -> InputError:
        return InputError(f"{first} cannot be combined with {second}. {remedy}")

    method = "method=MeasurementError" if settings.errors else f"method='{settings.method}'"
    mse = f"mse='{settings.mse}'"
    if len(effects) > 1:
        raise refuse(f"{effects[0]}=", f"{effects[1]}=", "Choose one model for the area effects.")
    if effects and effects[0] != "scale":
        if settings.method not in ("reml", "ml"):
            raise refuse(f"{effects[0]}=", method, "Correlated effects are fitted by 'reml' or 'ml'.")
        if settings.mse not in (None, "analytic", "bootstrap"):
            raise refuse(f"{effects[0]}=", mse, "Use mse='analytic' or mse='bootstrap'.")
    if settings.robust or settings.errors:
        allowed = ("analytic", "bootstrap") if settings.robust else ("jackknife",)
        if effects:
            raise refuse(f"{effects[0]}=", method, "Leave one of them out.")
        if settings.mse not in (None, *allowed):
            raise refuse(method, mse, f"Use {' or '.join(f'mse={kind!r}' for kind in allowed)}.")
        if settings.calibration:
            raise refuse(method, "bootstrap intervals", "Use intervals='normal'.")
    if settings.method in _ALWAYS_POSITIVE and settings.mse in ("zero_adjusted", "pretest"):
        raise refuse(method, mse, "Use mse='analytic', or method='reml_aml', for which that MSE is defined.")
    if settings.bootstrap and settings.bootstrap.bias_corrected and settings.transform:
        raise refuse("Bootstrap(bias_corrected=True)", "transform=", "Use the plain bootstrap.")
    resampled = any(
        each and each.kind == "nonparametric" for each in (settings.bootstrap, settings.calibration)
    )
    if resampled and effects != ["neighbours"]:
        raise InputError("Bootstrap(kind='nonparametric') needs neighbours=. Use the parametric bootstrap.")
