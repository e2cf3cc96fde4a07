"""Predicted means as the common result table, with totals where they are asked for."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import EstimateWarning, InputError, number, warn
from pysae_bridge._record import ResultRecord
from pysae_bridge._results import Fit, FitResult, estimate_table, normal_quantile
from pysae_bridge._tables import where
from pysae_bridge.design._table import means_or_totals
from pysae_bridge.unit._population import ModelPopulation
from pysae_native.replicates.joint import DeferredErrors, JointErrors, picking

# A total's details are a mean's times the size to this power. Others, such as shares, stay as they are.
_POWERS = {"direct": 1, "synthetic": 1, "direct_variance": 2, "g1": 2, "g2": 2, "g3": 2}


@dataclass(frozen=True, eq=False)
class Means:
    """One outcome's predicted mean in each area, and the range that it has by nature."""

    estimate: np.ndarray
    mse: np.ndarray | None
    limits: tuple[float, float]
    details: Mapping[str, np.ndarray]
    outcome: str | None = None  # in a model with several

    def indicator(self, kind: str) -> str:
        if self.outcome is None:
            return kind
        return self.outcome if kind == "mean" else f"{kind}:{self.outcome}"


@dataclass(frozen=True)
class Wanted:
    """The checked options that shape the table."""

    indicators: list[str]
    confidence: float

    @classmethod
    def read(cls, indicators: object, confidence: float, *, has_sizes: bool) -> Wanted:
        names = means_or_totals(indicators)
        if "total" in names and not has_sizes:
            raise InputError("The indicator 'total' needs the column of population sizes. Give it as size=.")
        return cls(names, number("confidence", confidence, above=0, below=1))


def prediction(
    model: Fit,
    outcomes: Sequence[Means],
    wanted: Wanted,
    *,
    population: ModelPopulation,
    n: np.ndarray,
    size: np.ndarray | None,
    facts: Mapping[str, Any],
    errors: JointErrors | None = None,
) -> FitResult:
    """A row for each area, outcome and indicator, together with the description of the model.

    `errors` are those of the means, and run through the outcomes of each area.
    """
    parts, labels = [], population.domains.labels
    for means in outcomes:
        _warn_of_impossible(means, labels)
        for kind in wanted.indicators:
            factor = size if kind == "total" and size is not None else np.ones(n.size)
            parts.append(_columns(means, factor, wanted.confidence))
    columns = {name: np.column_stack([part[name] for part in parts]).ravel() for name in parts[0]}
    area = np.repeat(np.arange(n.size), len(parts))
    estimates = estimate_table(
        labels.gather(area),
        [means.indicator(kind) for means in outcomes for kind in wanted.indicators] * n.size,
        columns["estimate"],
        None if outcomes[0].mse is None else columns["mse"],
        n[area],
        n[area] > 0,
        interval=(columns["lower"], columns["upper"]),
    )
    facts = {"areas": n.size, **facts, "confidence": wanted.confidence}
    described = described_by(model, wanted.indicators, facts)
    details = pl.DataFrame({name: columns[name] for name in outcomes[0].details}, nan_to_null=True)
    limits = {
        means.indicator(kind): means.limits if kind == "mean" else (means.limits[0], np.inf)
        for means in outcomes
        for kind in wanted.indicators
    }
    if errors is not None:
        errors = DeferredErrors(_for_each_indicator, (errors, n.size * len(outcomes), len(wanted.indicators)))
    record = ResultRecord(
        domain=population.crossing.columns,
        limits=limits,
        confidence=wanted.confidence,
        errors=errors,
        sizes=None if size is None else size[area],
    )
    return FitResult(**described, estimates=population.spelt_out(estimates), details=details, _record=record)


def described_by(model: Fit, indicators: Sequence[str], facts: Mapping[str, Any]) -> dict[str, Any]:
    """The fields that a result of means or totals takes over from its model, with these further facts."""
    described = {field.name: getattr(model, field.name) for field in dataclasses.fields(Fit)}
    kinds = " and ".join(f"{kind}s" for kind in indicators)
    return described | {
        "title": f"Area {kinds} from a {model.title.lower()}",
        "facts": {**model.facts, **facts},
    }


def _for_each_indicator(errors: JointErrors, n_means: int, n_indicators: int) -> JointErrors:
    """A total has the error of its mean, but for a factor that its MSE supplies."""
    return errors.combined(picking(np.repeat(np.arange(n_means), n_indicators), n_means))


def _columns(means: Means, factor: np.ndarray, confidence: float) -> dict[str, np.ndarray]:
    """The figures of the means times `factor`."""
    mse = np.full(factor.size, np.nan) if means.mse is None else means.mse
    with np.errstate(invalid="ignore"):
        margin = normal_quantile(confidence) * np.sqrt(mse)
    lower, upper = np.clip((means.estimate - margin, means.estimate + margin), *means.limits)
    figures = {"estimate": means.estimate * factor, "mse": mse * factor**2}
    figures |= {"lower": lower * factor, "upper": upper * factor}
    return figures | {name: values * factor ** _POWERS.get(name, 0) for name, values in means.details.items()}


def _warn_of_impossible(means: Means, labels: pl.Series) -> None:
    low, high = means.limits
    rounding = 1e-9 * np.abs(means.estimate).max()
    if (outside := (means.estimate < low - rounding) | (means.estimate > high + rounding)).any():
        problem, remedy = (
            ("outside 0 to 1", "logistic_mixed") if high == 1 else ("negative", "a transform= and predict()")
        )
        of = "" if means.outcome is None else f" of '{means.outcome}'"
        warn(
            f"The estimated mean{of} is {problem} in {where(outside, labels)}, although no sampled value is. "
            f"A linear model knows no bounds: consider {remedy}.",
            EstimateWarning,
        )
