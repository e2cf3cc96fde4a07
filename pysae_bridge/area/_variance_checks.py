"""Warning where a model takes sampling variances as known, and the data show that it should not."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeGuard

import numpy as np

from pysae_bridge._errors import ModelWarning, warn
from pysae_bridge._labels import find_labels, index_labels
from pysae_bridge._results import Result
from pysae_bridge.area._table import AreaTable
from pysae_native.area import variance_checks
from pysae_native.area.pooling import AreaSquares

if TYPE_CHECKING:
    from pysae_bridge.design._table import DesignResult

# More areas than this add time, and nothing to the verdict.
_MOST_AREAS = 5_000
_FEWEST_AREAS, _AMPLE_FREEDOM = 6, 20
_LEAST_COVERAGE, _MOST_BIAS = 0.90, 0.07
_BETTER = (
    "Use bayes_area(), which models the variances, or pool them first with smooth_variances(method='pooled')."
)


def check_variances(
    original: AreaTable,
    table: AreaTable | None = None,
    *,
    direct: Result | None = None,
    transform: str | None = None,
) -> None:
    """`table` is `original` on the scale of the `transform`."""
    table = original if table is None else table
    rows = np.flatnonzero(table.sampled)
    rows = rows[:: -(-rows.size // _MOST_AREAS)]
    if rows.size < _FEWEST_AREAS:
        return
    squares, coverage = _squares(original, direct, rows), 1.0
    if squares is not None:
        shares = original.limits == (0, 1) or transform in ("arcsine", "logit")
        coverage = variance_checks.direct_coverage(
            squares, original.direct[rows], table.sampling_variance[rows], transform, shares=shares
        )
    freedom = np.inf if squares is None else float(np.median(squares.between_freedom))
    if squares is not None and coverage < _LEAST_COVERAGE and freedom < _AMPLE_FREEDOM:
        warn(
            f"The sampling variances rest on too few {'clusters' if squares.within_unit.any() else 'units'}, "
            f"with a median of {freedom:.1f} degrees of freedom. Judged by variances pooled over the areas, "
            f"they give 95% intervals that cover {coverage:.0%}. {_BETTER}",
            ModelWarning,
        )
    elif _follow_estimates(table, rows):
        warn(
            "The sampling variances follow the direct estimates, so the areas that came out low, or high, by "
            f"chance get too much weight. That biases all estimates. {_BETTER}",
            ModelWarning,
        )
    if transform == "arcsine":
        bias = variance_checks.arcsine_bias(original.direct[rows], table.sampling_variance[rows])
        if bias > _MOST_BIAS:
            warn(
                "The areas have so few cases that the arcsine scale biases the rare side of their rates "
                f"down, by roughly {min(bias, 0.5):.0%}. Use bayes_area(family='binomial').",
                ModelWarning,
            )


def _follow_estimates(table: AreaTable, rows: np.ndarray) -> bool:
    if table.periods is not None:
        # An area's periods share its effect, so the test takes one period.
        periods = index_labels(table.periods.gather(rows))
        rows = rows[periods.codes == periods.counts.argmax()]
    size = np.ones(rows.size) if table.n is None else table.n[rows]
    design = table.design if rows.size == len(table.design) else table.design[rows]
    return variance_checks.follow_estimates(table.direct[rows], design, table.sampling_variance[rows], size)


def _squares(table: AreaTable, direct: Result | None, rows: np.ndarray) -> AreaSquares | None:
    """The survey's sums of squares in these rows, or those that the sample sizes imply."""
    variance = table.sampling_variance[rows]
    if direct is not None and _is_design_based(direct):
        own = np.flatnonzero((direct.estimates["indicator"] == table.indicator).to_numpy())
        places = own[find_labels(table.labels.gather(rows), direct.estimates["domain"].gather(own))]
        sums = direct._components
        if (
            sums is not None
            and sums.units.size == direct.estimates.height
            and np.isfinite(sums.units[places]).all()
        ):
            squares = AreaSquares.of_survey(sums, direct.estimates["estimate"].to_numpy(), places)
            return squares if squares.varies else None
        variance = direct.details.get_column("raw_variance", default=direct.estimates["mse"]).to_numpy()[
            places
        ]
    if table.n is None:
        return None
    squares = AreaSquares.of_table(table.direct[rows], variance, table.n[rows])
    return squares if squares.varies else None


def _is_design_based(result: Result) -> TypeGuard[DesignResult]:
    # Loaded here, since a fit to a table of areas needs no survey design.
    from pysae_bridge.design._table import DesignResult

    return isinstance(result, DesignResult)
