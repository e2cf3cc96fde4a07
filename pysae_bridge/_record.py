"""What a result knows about itself. Logic reads this record; `facts` is for display alone."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from pysae_native.indicators.definitions import POVERTY

if TYPE_CHECKING:
    import numpy as np
    import polars as pl

    from pysae_native.replicates.joint import JointErrors

UNBOUNDED = (-math.inf, math.inf)


@dataclass(frozen=True, eq=False, kw_only=True)
class ResultRecord:
    """Every estimator fills in what it knows.

    Attributes
    ----------
    kind
        "direct" estimates come from a survey and are nearly unbiased, so their MSE is a sampling variance.
        "tabulated" ones are direct estimates that the user gave as a table of areas.
    domain, period, outcome
        The names of these columns in the user's tables. Crossed domains have several.
    levels
        In a map, the columns of each level's labels. `domain` has those of the first.
    limits
        The range of each indicator.
    household_size
        The column by which units were weighted, if the figures are about persons.
    sizes
        For each row, the known size of its area, if `details` has no column `size`.
    cells
        In a map of several levels: a row for each combination of areas that has households, with a column of
        labels for each level, in the order of the levels, and last the combination's size.
    unsummable
        The user's own indicators, of which it is not known that a region's value is the mean of its areas'.
    threshold
        The poverty line, if all units share one.
    where
        The condition that chose the units of a design-based estimate.
    errors
        The joint errors of the rows of `estimates`; None if there is no MSE.
    pooled_variances
        Whether direct variances were smoothed by a function that ignores the estimates.
    withheld
        Indicators that failed a check of the model, with a short reason. They are never flagged "publish".
    """

    kind: Literal["direct", "tabulated", "synthetic", "composite", "model", "change"] = "model"
    domain: tuple[str, ...] = ()
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    period: str | None = None
    outcome: str | None = None
    limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    household_size: str | None = None
    sizes: np.ndarray | None = None
    cells: pl.DataFrame | None = None
    unsummable: frozenset[str] = frozenset()
    threshold: float | None = None
    where: str | None = None
    confidence: float = 0.95
    errors: JointErrors | None = None
    pooled_variances: bool = False
    withheld: Mapping[str, str] = field(default_factory=dict)

    @property
    def crossed(self) -> list[str]:
        """The columns of `estimates` that spell out crossed domains."""
        groups = (self.domain, *self.levels.values())
        return list(dict.fromkeys(name for names in groups if len(names) > 1 for name in names))

    def limits_of(self, indicator: str) -> tuple[float, float]:
        """The range of an indicator: as the estimator gave it, or as its name implies."""
        if indicator in self.limits:
            return self.limits[indicator]
        if indicator in ("head_count", "proportion"):
            return 0.0, 1.0
        return (0.0, math.inf) if indicator in POVERTY else UNBOUNDED
