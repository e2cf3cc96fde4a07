"""The result of `bayes_area`, and its checks."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from pysae_bridge._blas import one_blas_thread
from pysae_bridge._errors import EstimateWarning, warn
from pysae_bridge._results import FitResult, diagnosis_table
from pysae_bridge._tables import where
from pysae_bridge.design._whole import WholeCheck
from pysae_native.bayes import checks
from pysae_native.bayes.accuracy import HEAVY_TAIL
from pysae_native.bayes.posterior import AreaPosterior

# A stream of random numbers, beside those of the stages.
_CHECK_STREAM = 1_000_002


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class BayesAreaResult(FitResult):
    """Posterior estimates by area, with their model.

    Attributes
    ----------
    details
        `direct` and `direct_variance`; then `sampling_variance` and `variance_freedom`, or `effective_size`,
        as the model has them; and `size`, if it was given.
    hyperparameters
        `parameter, estimate, std_error, lower, upper, prior`. Effects are given by their standard deviations
        here, and by their variances in `variance_components`.
    priors
        The prior of every parameter, in the form that `priors=` takes.
    diagnostics
        The accuracy of the computation: `effective_draws` and, unless the draws are exact, `pareto_k`. With
        three or more hyperparameters, `effective_points` is the effective number of their values.
    formula, domain
        The formula that was fitted, and the name of the column of area labels.
    """

    hyperparameters: pl.DataFrame
    priors: Mapping[str, str]
    formula: str
    domain: str
    _stages: Sequence[AreaPosterior]
    _categories: Sequence[str]
    _keys: pl.DataFrame
    _whole: Sequence[WholeCheck]

    def _tables(self) -> dict[str, pl.DataFrame]:
        tables = super()._tables()
        tables["Variance components"] = self.hyperparameters
        return {name.replace("Variance components", "Hyperparameters"): t for name, t in tables.items()}

    def diagnose(self) -> pl.DataFrame:
        """Posterior predictive checks, and checks of the whole: `test, statistic, df, p_value`.

        A small p-value says that data drawn from the fitted model are seldom like the real ones. The tests
        are `dispersion` (the mean squared sampling error, in its variances), `highest_residual`,
        `lowest_residual`, `skewness`, `overall_level` and, for shares and counts, `areas_with_no_case`.

        `whole` compares the model's figure for all sampled areas with the survey's, and `ratio_bias` tests
        whether weights that follow the outcome bias the direct estimates. The fit has warned if either fails
        by enough to matter.

        Examples
        --------
        >>> import pysae_bridge as sb
        >>> country = sb.example_data()
        >>> direct = sb.direct("income", country.survey, domain="district", weights="weight")
        >>> fit = sb.bayes_area("~ employed", country.districts, domain="district", direct=direct, seed=1)
        >>> fit.diagnose()["test"].to_list()[:2]
        ['dispersion', 'highest_residual']
        """
        tables = []
        for stage in self._stages:
            with one_blas_thread():
                found = checks.predictive_checks(stage, np.random.default_rng([*stage.seed, _CHECK_STREAM]))
            rows = [(name, value, None, chance) for name, (value, chance) in found.items()]
            tables.append(diagnosis_table(rows))
        tables += [diagnosis_table([(check.test, *check.row)]) for check in self._whole]
        if not self._categories:
            return pl.concat(tables)
        return by_category(tables, [*self._categories, *(check.indicator for check in self._whole)])

    def leave_one_out(self) -> pl.DataFrame:
        """For each sampled area, how well the others predict its direct estimate.

        The columns are `domain`, `log_density` and `pareto_k`. Low densities mark the areas that the model
        explains worst. Where `pareto_k` exceeds 0.7, the density is too high by an unknown amount.
        """
        found = self._pointwise()[1]
        return self._keys.with_columns(log_density=found.left_out, pareto_k=found.pareto_k).drop_nans()

    def information_criteria(self) -> dict[str, float]:
        """`waic` and `looic`, where lower is better; with standard errors and effective parameters.

        They compare formulas, effects and priors for one family and one set of direct estimates.

        Examples
        --------
        >>> import pysae_bridge as sb
        >>> country = sb.example_data()
        >>> direct = sb.direct("income", country.survey, domain="district", weights="weight")
        >>> fit = sb.bayes_area("~ employed", country.districts, domain="district", direct=direct, seed=1)
        >>> list(fit.information_criteria())
        ['waic', 'waic_se', 'waic_parameters', 'looic', 'looic_se', 'looic_parameters']
        """
        sampled, found = self._pointwise()
        if (doubtful := found.pareto_k > HEAVY_TAIL).any():
            warn(
                f"The fit depends so much on {where(doubtful, self._keys['domain'])} that the "
                f"criteria are too optimistic there (Pareto k above {HEAVY_TAIL}). See leave_one_out().",
                EstimateWarning,
            )
        criteria = {}
        for name, densities in {"waic": found.waic[sampled], "looic": found.left_out[sampled]}.items():
            criteria[name] = float(-2 * densities.sum())
            criteria[f"{name}_se"] = float(2 * math.sqrt(densities.size) * densities.std(ddof=1))
            criteria[f"{name}_parameters"] = float(np.sum(found.fitted[sampled] - densities))
        return criteria

    def _pointwise(self) -> tuple[np.ndarray, checks.Pointwise]:
        with one_blas_thread():
            found = checks.pointwise(self._stages)
        return ~np.isnan(found.fitted), found


def by_category(tables: Sequence[pl.DataFrame], categories: Sequence[str]) -> pl.DataFrame:
    """The tables of the stages as one. Those of a multinomial model name their category in `indicator`."""
    if not categories:
        return tables[0]
    return pl.concat(
        t.with_columns(indicator=pl.lit(name)) for t, name in zip(tables, categories, strict=True)
    )
