"""Small option objects of the area-level models. A plain string stands for each one's defaults."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

from pysae_bridge._errors import InputError, choice, number, switch


def _settle(option: object, **checked: object) -> None:
    for name, value in checked.items():
        object.__setattr__(option, name, value)


@dataclass(frozen=True, kw_only=True)
class Bootstrap:
    """A kind of bootstrap, for `mse=` or `intervals=`. The function's own `replicates=` and `seed=` apply.

    Parameters
    ----------
    kind
        `"parametric"` draws normal effects and errors. `"nonparametric"` resamples the fitted ones, and
        needs `neighbours=`.
    bias_corrected
        Use the bootstrap only for the parts of the MSE that have no formula, and to correct the bias of
        the rest (Butar and Lahiri, 2003).

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> sb.Bootstrap(bias_corrected=True)
    Bootstrap(kind='parametric', bias_corrected=True)
    """

    kind: str = "parametric"
    bias_corrected: bool = False

    def __post_init__(self) -> None:
        _settle(
            self,
            kind=choice("kind", self.kind, ("parametric", "nonparametric")),
            bias_corrected=switch("bias_corrected", self.bias_corrected),
        )


@dataclass(frozen=True, kw_only=True)
class Pretest:
    """A preliminary test for area effects, for `mse=` or `method=` of `fay_herriot`.

    Parameters
    ----------
    alpha
        The level of the test. Molina, Rao and Datta (2015) recommend 0.2.
    adjusted
        As a method only: when the test finds no effects, use adjusted maximum likelihood (PT-AML) in
        place of an area variance of 0.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> sb.Pretest(alpha=0.1)
    Pretest(alpha=0.1, adjusted=False)
    """

    alpha: float = 0.2
    adjusted: bool = False

    def __post_init__(self) -> None:
        alpha = number("alpha", self.alpha, above=0, below=1)
        _settle(self, alpha=alpha, adjusted=switch("adjusted", self.adjusted))


@dataclass(frozen=True, kw_only=True)
class Robust:
    """An outlier-robust fit, for `method=` of `fay_herriot`.

    Parameters
    ----------
    tuning
        Huber's constant: residuals beyond this many standard deviations lose weight.
    limit
        If given, each estimate stays within this many standard errors of its direct estimate. That
        bounds the bias in an area that really is unusual.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> sb.Robust(limit=1)
    Robust(tuning=1.345, limit=1.0)
    """

    tuning: float = 1.345
    limit: float | None = None

    def __post_init__(self) -> None:
        limit = None if self.limit is None else number("limit", self.limit, at_least=0)
        _settle(self, tuning=number("tuning", self.tuning, above=0), limit=limit)


@dataclass(frozen=True)
class MeasurementError:
    """Covariates that are themselves estimates (Ybarra and Lohr, 2008), for `method=` of `fay_herriot`.

    Parameters
    ----------
    variances
        For each such covariate, the column that holds its error variance.
    covariances
        For pairs of them, the column that holds the covariance of their errors. Other pairs have none.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> sb.MeasurementError({"rent": "rent_variance"}).variances
    {'rent': 'rent_variance'}
    """

    variances: Mapping[str, str]
    _: KW_ONLY
    covariances: Mapping[tuple[str, str], str] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.variances, Mapping) or not self.variances:
            raise InputError(
                "MeasurementError needs a mapping from covariates to the columns of their error variances, "
                f"such as {{'x': 'x_variance'}}, but got {self.variances!r}."
            )
        covariances = {} if self.covariances is None else self.covariances
        if not isinstance(covariances, Mapping) or not all(
            isinstance(pair, tuple) and len(set(pair) & set(self.variances)) == len(pair) == 2
            for pair in covariances
        ):
            raise InputError(
                "covariances must map pairs of different covariates, each with an entry in variances, to "
                f"columns, such as {{('x', 'z'): 'xz_covariance'}}, but is {self.covariances!r}."
            )
        if len({frozenset(pair) for pair in covariances}) < len(covariances):
            raise InputError("covariances names a pair of covariates twice. Keep one entry for each pair.")
        _settle(self, variances=dict(self.variances), covariances=dict(covariances) or None)


@dataclass(frozen=True)
class Transform:
    """The scale on which `fay_herriot` fits its model, for `transform=`.

    Parameters
    ----------
    name
        `"log"` for positive amounts; `"arcsine"` or `"logit"` for rates.
    effective_size
        For rates, a column of effective sample sizes. The sampling variances then follow from it, and
        `variance=` is not needed.
    extremes
        What to do with a direct rate of exactly 0 or 1, whose variance estimate says nothing. `"adjust"`
        gives it an effective size from the other areas and, for the logit, adds half a success and half a
        failure. `"unsampled"` sets it aside, which biases low rates upwards and high ones downwards.
        `"error"` refuses it, except under the arcsine with `effective_size`, where it needs no remedy.
    bias_corrected
        Return the mean on the original scale. False gives the plain inverse, which is a median.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> sb.Transform("logit", extremes="adjust").extremes
    'adjust'
    """

    name: str
    _: KW_ONLY
    effective_size: str | None = None
    extremes: str = "error"
    bias_corrected: bool = True

    def __post_init__(self) -> None:
        _settle(
            self,
            name=choice("transform", self.name, ("log", "arcsine", "logit")),
            extremes=choice("extremes", self.extremes, ("error", "adjust", "unsampled")),
            bias_corrected=switch("bias_corrected", self.bias_corrected),
        )
        if self.name == "log" and (self.effective_size is not None or self.extremes != "error"):
            raise InputError("effective_size and extremes are for rates. Leave them out of a log transform.")
