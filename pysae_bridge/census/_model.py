"""What a model must give to be applied to a census."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from pysae_bridge._crossing import Crossing
from pysae_bridge._results import Fit

if TYPE_CHECKING:
    from pysae_bridge.formula import Coding
    from pysae_native.census.predictor import Predictor, Setting


@dataclass(frozen=True, eq=False, kw_only=True)
class MapSurvey:
    """The survey to which a model was fitted. Arrays have an entry for each row of `frame`."""

    frame: pl.DataFrame
    columns: Mapping[str, str]  # by the option that named them: domain, cluster, weights, strata, ...
    crossed: Mapping[str, Sequence[str]]  # the columns behind those that are labels of several
    coding: Coding
    variance_coding: Coding | None
    domains: pl.Series  # labels by code
    clusters: pl.Series | None  # labels by code, if the model has cluster effects
    values: np.ndarray  # the response, on its original scale
    design: np.ndarray
    domain: np.ndarray
    cluster: np.ndarray | None
    weights: np.ndarray  # with mean 1

    def crossing(self, option: str) -> Crossing:
        return Crossing.of(self.crossed.get(option) or self.columns.get(option), option)

    @property
    def response(self) -> str:
        return self.coding.formula.response_name

    @property
    def groups(self) -> np.ndarray:
        """Each row's cluster, or its domain if the model has no clusters."""
        return self.domain if self.cluster is None else self.cluster

    @cached_property
    def group_domain(self) -> np.ndarray:
        """The domain of each of the `groups`."""
        codes = np.empty(self.groups.max() + 1, dtype=np.intp)
        codes[self.groups] = self.domain
        return codes


@dataclass(frozen=True, eq=False, kw_only=True)
class CensusModel:
    """A fitted model, as the census engine sees it.

    Attributes
    ----------
    fit
        The model as the user knows it.
    coefficients, linear_range
        β, and the range of the survey's responses on the scale of x'β. Census households whose x'β is far
        outside that range get a warning.
    predictor
        Makes the object that does the model's own work, once the census has been read.
    inputs
        Gives, by name, whatever of the model and its options a checkpoint must match.
    check
        Refuses a `PreparedCensus` that the model cannot use, before it is read.
    fixed_coefficients
        Whether the run uses no other β, so that x'β can be kept in place of the covariates.
    simulates
        Whether it draws households one by one. The cells of a census must then hold whole numbers of them.
    uses_sampled_effects
        Whether sampled clusters get the effects that the survey suggests, so that the census must name them.
    needs_clusters
        Whether a model with cluster effects refuses a census that has no column of clusters. If not, it
        gives each household a cluster effect of its own.
    estimates_median
        Whether its replicates allow for the error of a poverty line that is a share of the survey's median.
    """

    fit: Fit
    survey: MapSurvey
    coefficients: np.ndarray
    linear_range: tuple[float, float]
    predictor: Callable[[Setting], Predictor]
    inputs: Callable[[], Mapping[str, Any]]
    check: Callable[[Any], None] = lambda plan: None
    fixed_coefficients: bool = False
    simulates: bool = True
    uses_sampled_effects: bool = True
    needs_clusters: bool = True
    estimates_median: bool = True
