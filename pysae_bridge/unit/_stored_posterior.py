"""A flexible fit as plain values and tables, and back again with every part checked."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge.unit._stored_fit import flatten_survey, require, restore_survey, stored_numbers
from pysae_bridge.unit._survey import UnitSurvey
from pysae_native.flexible.mixture import Mixture
from pysae_native.flexible.model import FlexibleDraws, FlexibleFit, FlexiblePosterior
from pysae_native.flexible.regression import RegressionState
from pysae_native.flexible.scale import HeapedScale, SinhArcsinh
from pysae_native.flexible.terms import AreaContext, Curves, DerivedTerms
from pysae_native.unit.model import Sample


def flatten_posterior(fit: FlexibleFit, survey: UnitSurvey) -> tuple[dict[str, Any], dict[str, pl.DataFrame]]:
    """The entries of the model file's document, and its tables.

    The table "posterior" has every array end to end; the document gives their names and shapes in order.
    """
    document, units = flatten_survey(survey, fit.sample, fit.response)
    arrays = dict(_arrays(fit.posterior))
    document |= {
        "errors": "flexible",
        "seed": fit.seed,
        "arrays": {name: a.shape for name, a in arrays.items()},
    }
    values = pl.DataFrame({"value": np.concatenate([array.ravel() for array in arrays.values()])})
    return document, {"units": units, "posterior": values}


def _arrays(part: Any, name: str = "") -> Iterator[tuple[str, np.ndarray]]:
    if dataclasses.is_dataclass(part):
        for field in dataclasses.fields(part):
            yield from _arrays(getattr(part, field.name), f"{name}.{field.name}".lstrip("."))
    elif part is not None:
        yield name, np.asarray(part, dtype=float)


def restore_posterior(
    document: dict[str, Any], read: Callable[[str], pl.DataFrame]
) -> tuple[FlexibleFit, UnitSurvey]:
    """The fit that `flatten_posterior` described. Any exception means that the parts are damaged."""
    require(document["errors"] == "flexible" and type(document["seed"]) is int and document["seed"] >= 0)
    survey, sample, response = restore_survey(document, read("survey"), read("units"))
    values, shapes = read("posterior")["value"].to_numpy(), document["arrays"]
    ends = np.cumsum([int(np.prod(shape)) for shape in shapes.values()])
    require(ends[-1] == values.size)
    parts = zip(shapes.items(), np.split(values, ends[:-1]), strict=True)
    stored = _Stored({name: part.reshape(shape) for (name, shape), part in parts})

    latent = stored.take("scale.latent", -1)
    power, knee = (
        float(stored.take(f"scale.transformation.{name}", at_least=0)) for name in ("power", "knee")
    )
    scale = HeapedScale(SinhArcsinh(power, knee), latent, stored.take("scale.values", latent.size))
    require(knee > 0 and power <= 1 and (np.diff(latent) >= 0).all() and np.isfinite(scale.table[2]).all())
    terms, unit = _terms(stored, sample.design.shape[1]), float(stored.take("unit"))
    loadings = stored.take("context.loadings", -1, terms.curves.columns.size)
    m = len(loadings)
    context = AreaContext(
        loadings, stored.take("context.centre", m), stored.take("context.sampled", m, sample.n_domains)
    )
    draws = _draws(stored, terms, m, sample, has_zeros=not response.all())
    require(unit > 0 and scale.table[0] < scale.table[1])
    posterior = FlexiblePosterior(
        scale, terms, context, unit, stored.take("prior_share", 2, sample.n_domains), draws
    )
    return FlexibleFit(posterior, sample, response, document["seed"]), survey


@dataclasses.dataclass(frozen=True, eq=False)
class _Stored:
    arrays: dict[str, np.ndarray]

    def take(self, name: str, *shape: int, at_least: float = -np.inf) -> np.ndarray:
        """A finite array of this shape, in which -1 stands for any length."""
        array = self.arrays[name]
        wanted = (found if size < 0 else size for size, found in zip(shape, array.shape, strict=True))
        return stored_numbers(array, *wanted, at_least=at_least)

    def positions(self, name: str, count: int, *shape: int) -> np.ndarray:
        array = self.take(name, *shape, at_least=0)
        require((array < count).all() and (array == array.round()).all())
        return array.astype(np.intp)


def _terms(stored: _Stored, p: int) -> DerivedTerms:
    columns = stored.positions("terms.curves.columns", p, -1)
    k = columns.size
    curved = stored.positions("terms.curves.curved", k, -1)
    curves = Curves(
        columns,
        stored.take("terms.curves.centre", k),
        stored.take("terms.curves.spread", k, at_least=np.finfo(float).tiny),
        stored.take("terms.curves.reach", 2, k),
        curved,
        stored.take("terms.curves.knots", curved.size, -1),
        stored.positions("terms.curves.pairs", k, -1, 2),
    )
    coefficients = stored.take("terms.index_coefficients", len(curves.terms(np.zeros((p, 1)))))
    return DerivedTerms(
        curves, coefficients, stored.take("terms.index_knots", -1), stored.take("terms.index_reach", 2)
    )


def _draws(stored: _Stored, terms: DerivedTerms, m: int, sample: Sample, *, has_zeros: bool) -> FlexibleDraws:
    reach = stored.take("draws.reach", -1, 2)
    count, areas, clusters = len(reach), sample.n_domains, sample.n_clusters
    location, index, spread = terms.evaluate(sample.design.T)

    def regression(name: str, *sizes: int) -> RegressionState:
        parts = zip(dataclasses.fields(RegressionState), (*sizes, 4), strict=True)
        return RegressionState(
            *(stored.take(f"draws.{name}.{field.name}", count, size) for field, size in parts)
        )

    shares = stored.take("draws.errors.shares", count, -1, at_least=0)
    sds = stored.take("draws.errors.sds", *shares.shape, at_least=np.finfo(float).tiny)
    return FlexibleDraws(
        regression("location", len(location), areas, areas if index.any() else 0, clusters),
        stored.take("draws.context", count, m),
        regression("spread", len(spread) + 1, areas, 0, 0),
        regression("zeros", len(spread) + 1, areas, 0, clusters) if has_zeros else None,
        Mixture(shares, stored.take("draws.errors.means", *shares.shape), sds),
        reach,
        stored.take("draws.selection", count, 2),
    )
