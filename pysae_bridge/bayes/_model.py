"""Putting the model together: its effects, its covariates and their priors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._crossing import Crossing
from pysae_bridge._errors import InputError, choice, listing
from pysae_bridge._labels import index_labels
from pysae_bridge.area._periods import place_periods
from pysae_bridge.area._table import design_matrix
from pysae_bridge.bayes._formula import MixedFormula
from pysae_bridge.bayes._priors import prior_text, read_priors
from pysae_bridge.bayes._rows import AreaRows
from pysae_bridge.formula import INTERCEPT
from pysae_native.bayes import effects, scales
from pysae_native.bayes.approximation import LatentModel
from pysae_native.bayes.effects import CORRELATION, MIXING, SharedEffect, Spread
from pysae_native.bayes.families import Family, NormalFamily
from pysae_native.bayes.gaussian import LatentField
from pysae_native.bayes.priors import HyperPrior
from pysae_native.design.groups import cross_codes

# A variance needs this many areas beyond those that the coefficients use up.
_SPARE_AREAS = 3
_OWN_NAMES = ("area", "cell", "time", "space_time", MIXING, CORRELATION)


@dataclass(frozen=True, eq=False)
class ModelTerms:
    """The effects that rows share, and the spread of each row's `own` effect.

    `design` has its covariates centred on `centres`, so the intercept's prior is that of an average area.
    """

    design: np.ndarray
    centres: np.ndarray
    terms: list[str]
    shared: list[SharedEffect]
    own: Spread
    facts: dict[str, Any]

    @property
    def to_original(self) -> np.ndarray:
        """The matrix that takes coefficients to those of the covariates as given."""
        matrix = np.eye(len(self.terms))
        matrix[0] -= self.centres
        return matrix

    def model(
        self, family: Family, sampled: np.ndarray, priors: Mapping[str, str] | None
    ) -> tuple[LatentModel, dict[str, str]]:
        """The model for these data, and the priors that it has."""
        of_coefficients, of_effects = self._defaults(family, sampled)
        laws = read_priors(priors, of_coefficients, of_effects)
        mean, deviation = np.array([laws[name][1] or (0, np.inf) for name in of_coefficients], dtype=float).T
        field = LatentField(self.design, self.design @ mean, deviation**-2, self.shared)
        hyper = {name: HyperPrior(*laws[name]) for name in of_effects}
        texts = {name: prior_text(law, *arguments) for name, (law, arguments) in laws.items()}
        return LatentModel(family, sampled, field, self.own, hyper, mean), texts

    def _defaults(self, family: Family, sampled: np.ndarray) -> tuple[dict[str, str], dict[str, str]]:
        """The priors of the coefficients and of the effects, by name."""
        design, coefficients = self.design[sampled], dict.fromkeys(self.terms, "flat")
        if not isinstance(family, NormalFamily):
            laws = scales.weak_coefficients(family, design, intercept=self.terms[0] == INTERCEPT)
            coefficients = {
                term: prior_text("normal", *law) for term, law in zip(self.terms, laws, strict=True)
            }
        scale, hyper = scales.effect_scale(family, design), {}
        for spread in [*(effect.spread for effect in self.shared), self.own]:
            law = ("gamma", 2, scale) if spread.name == "area" else ("exponential", scale)
            hyper[spread.name] = prior_text(*law)
            if spread.part != "whole":
                hyper[MIXING] = "uniform(0, 1)"
        if any(effect.field.steps for effect in self.shared):
            hyper[CORRELATION] = "uniform(0, 1)"
        # A covariate may be called "area" or "time", as an effect is. Backticks tell their priors apart.
        coefficients = {f"`{term}`" if term in hyper else term: law for term, law in coefficients.items()}
        return coefficients, {"area": hyper.pop("area"), **hyper}


def make_structure(
    rows: AreaRows,
    formula: MixedFormula,
    *,
    crossing: Crossing,
    neighbours: Any,
    period: str | None,
    periods: Sequence[Any] | None,
    time: str | None,
    space_time: str | None,
) -> ModelTerms:
    frame, sampled = rows.frame, rows.sampled
    design, terms = design_matrix(rows.model, frame, sampled, rows.labels)
    if sampled.sum() < len(terms) + _SPARE_AREAS:
        raise InputError(
            f"The model has {len(terms)} coefficients and needs at least {len(terms) + _SPARE_AREAS} sampled "
            f"areas, but has {sampled.sum()}: {listing(rows.labels.filter(sampled))}. Use fewer covariates, "
            "or the direct estimates."
        )
    centres = design[sampled].mean(axis=0) * (terms[0] == INTERCEPT)
    centres[0] = 0
    domains = np.arange(frame.height) if period is None else index_labels(rows.labels).codes
    areas, space, facts = domains, None, {}
    if neighbours is not None:
        areas, space = _map(neighbours, frame, crossing)
        facts["area effects"] = "BYM2"
    spread = Spread("area", "whole" if space is None else "independent")
    shared = [] if space is None else [SharedEffect(space, areas, Spread("area", "spatial"))]
    if areas.max() + 1 < frame.height:
        if (count := np.unique(areas[sampled]).size) < _SPARE_AREAS:
            raise InputError(f"The model needs at least {_SPARE_AREAS} sampled areas, but has {count}.")
        shared.append(SharedEffect(effects.independent(areas.max() + 1), areas, spread))
        spread = Spread("cell")
    if period is not None:
        shared += _over_time(frame[period], periods, time, space_time, domains, areas, space, facts)
    elif given := [
        k for k, v in {"periods": periods, "time": time, "space_time": space_time}.items() if v is not None
    ]:
        raise InputError(f"{given[0]}= applies to several periods. Name their column in period=.")
    for group in formula.groups:
        index, name = Crossing(group, "The formula").index(frame), ":".join(group)
        if np.unique(index.codes[sampled]).size < 2:
            raise InputError(f"(1 | {name}) needs sampled areas in at least two groups. Leave the term out.")
        # The areas and the rows have their effects already.
        if len(index) < frame.height and not _same_groups(index.codes, areas):
            name = f"(1 | {name})" if name in (*_OWN_NAMES, *terms) else name
            shared.append(SharedEffect(effects.independent(len(index)), index.codes, Spread(name)))
    return ModelTerms(design - centres, centres, terms, shared, spread, facts)


def _same_groups(first: np.ndarray, second: np.ndarray) -> bool:
    return cross_codes(first, second)[1] == first.max() + 1 == second.max() + 1


def _map(neighbours: Any, frame: pl.DataFrame, crossing: Crossing) -> tuple[np.ndarray, effects.Field]:
    """Each row's place on the map, and the map."""
    from pysae_bridge.area._spatial import links_whole_labels, neighbour_links, warn_of_islands

    if crossing.crossed and not links_whole_labels(neighbours, frame[crossing.column], crossing.columns):
        crossing = Crossing(crossing.columns[:1])
    places = crossing.index(frame)
    labels = places.labels
    links = neighbour_links(neighbours, labels, crossing.values(labels, frame))
    links = links.maximum(links.T).tocsr()
    links.eliminate_zeros()
    warn_of_islands(links.sum(axis=1) == 0, labels)
    return places.codes, effects.on_map(links)


def _over_time(
    column: pl.Series,
    order: Sequence[Any] | None,
    time: str | None,
    space_time: str | None,
    domains: np.ndarray,
    areas: np.ndarray,
    space: effects.Field | None,
    facts: dict[str, Any],
) -> list[SharedEffect]:
    """The series that all areas share, and their departures from it."""
    time = choice("time", "random_walk" if time is None else time, ("random_walk", "ar1"))
    kinds = ("temporal", "independent", "spatial", "both")
    kind = choice("space_time", "temporal" if space_time is None else space_time, kinds)
    placed = place_periods(column, order)
    if len(placed.labels) < (least := 3 if time == "ar1" else 2):
        raise InputError(
            f"time='{time}' needs at least {least} periods, but '{column.name}' has {listing(placed.labels)}."
        )
    steps, count = placed.times[placed.codes], int(placed.times.max()) + 1
    series = effects.autoregressive(count) if time == "ar1" else effects.random_walk(count)
    facts |= {"periods": len(placed.labels), "time": time, "space by time": kind}
    found = [SharedEffect(series, steps, Spread("time"))]
    if kind == "temporal":
        space, areas = effects.independent(domains.max() + 1), domains
    if kind != "independent":
        if space is None:
            raise InputError(f"space_time='{kind}' needs a map. Pass neighbours=, or use 'temporal'.")
        field = effects.crossed(space, effects.independent(count) if kind == "spatial" else series)
        found.append(SharedEffect(field, areas * count + steps, Spread("space_time")))
    return found
