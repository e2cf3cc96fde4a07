"""The stages of `select_covariates`, each of which drops some of the terms that are left."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from pysae_bridge._errors import InputError, listing
from pysae_bridge.formula import Formula, learn_coding
from pysae_bridge.formula._coding import OneCategoryError
from pysae_bridge.formula._terms import columns_of
from pysae_bridge.unit._survey import UnitSurvey
from pysae_native.unit.elimination import WaldTests, aliased_terms, standardise, variance_inflation
from pysae_native.unit.lasso import cross_validate, fold_moments
from pysae_native.unit.model import FitOptions, Sample
from pysae_native.unit.transformation_choice import weighted_choice
from pysae_native.unit.transformations import Transformation

# Two terms that explain each other have nearly the same VIF. Within this factor, the weaker one goes.
_LIKE_VIF = 0.8


class TermSearch:
    """`steps` has the stage, label and statistic of each term dropped so far. Aliased terms go at once."""

    def __init__(self, largest: Formula, survey: UnitSurvey, sample: Sample, keep: Sequence[str]) -> None:
        self.steps: list[tuple[str, str, float]] = []
        self._sample, self._weights = sample, sample.relative_weights
        terms = dict(zip(largest.term_labels, largest.terms, strict=True))
        self._variables = {label: frozenset(map(str, term)) for label, term in terms.items()}
        self._sources = {label: set(columns_of(term)) for label, term in terms.items()}
        self._left = list(terms)
        self._keep = self._with_parts(keep)
        while True:
            try:
                coding = learn_coding(largest.with_terms(self._left), survey.frame, areas=survey.areas)
                break
            except OneCategoryError as error:
                self._skip([label for label in self._left if error.variable in self._variables[label]])
        self._design = standardise(coding.matrix(survey.frame, areas=survey.areas)[:, 1:], self._weights)
        owners = np.array(coding.column_terms[1:])
        self._columns = {label: np.flatnonzero(owners == label) for label in self._left}
        weighted = self._design * np.sqrt(self._weights / self._weights.size)[:, None]
        self._correlations = weighted.T @ weighted
        # With more columns than rows, the later terms would all count as aliased. The lasso then goes first.
        self._wide = owners.size >= self._weights.size - 1
        if not self._wide:
            self._skip_aliased()

    def transform(self, y: np.ndarray, options: FitOptions) -> Transformation:
        """Put the outcome on the scale that suits the regression on the terms that are left."""
        used = self._used([] if self._wide or not options.estimates_parameter else self._left)
        root, n = np.linalg.inv(np.linalg.cholesky(self._correlations[np.ix_(used, used)])), y.size

        def deviance(t: np.ndarray) -> float:
            centred = t - self._weights @ t / n
            explained = root @ (self._weights * centred @ self._design)[used] / n
            return n * float(np.log(max(self._weights @ centred**2 / n - explained @ explained, 1e-300)))

        transformation = weighted_choice(y, self._weights, options, deviance)[0]
        self._y = transformation.forward(y)
        self._y = self._y - self._weights @ self._y / n
        return transformation

    def lasso(self, folds: int, seed: int, *, simplest: bool) -> pl.DataFrame:
        """Drop what the lasso leaves out, and return its path."""
        cluster = self._sample.cluster
        # Units are numbered by their values, so that their order in the table does not decide the folds.
        keys = self._weights, self._design @ np.sin(np.arange(self._design.shape[1]) + 1), self._y
        units = np.argsort(np.lexsort(keys)) if cluster is None else cluster
        if units.max() + 1 < folds:
            kind = "units" if cluster is None else "clusters"
            raise InputError(
                f"The survey has {units.max() + 1} {kind}, too few for {folds} folds. Lower folds=."
            )
        fold = np.random.default_rng(seed).permutation(units.max() + 1)[units] % folds
        used = np.concatenate([[0], self._used(self._left) + 1, [-1]])
        moments = fold_moments(self._design, self._y, self._weights, fold)[:, used][:, :, used]
        starts = np.cumsum([0, *(self._columns[label].size for label in self._left)])
        free = np.array([label in self._keep for label in self._left])
        path = cross_validate(moments, starts, free, wide=self._wide)
        active = np.logical_or.reduceat(path.coefficients != 0, starts[:-1], axis=1) | free
        at = path.simplest if simplest else path.best
        taken = self._with_parts(label for label, is_in in zip(self._left, active[at], strict=True) if is_in)
        later = active[at:]
        entry = np.where(later.any(axis=0), path.penalties[at + later.argmax(axis=0)], 0.0)
        for penalty, label in sorted(zip(entry.tolist(), self._left, strict=True)):
            if label not in taken:
                self._drop("lasso", label, penalty)
        if self._wide:
            self._skip_aliased()
        table = {"penalty": path.penalties, "terms": active.sum(axis=1), "error": path.error}
        return pl.DataFrame(
            table | {"std_error": path.standard_error, "chosen": np.arange(len(active)) == at}
        )

    def eliminate(self, significance: float, limit: float) -> pl.DataFrame:
        """Drop weak and collinear terms one at a time, and return the table of those that stay.

        The variance components are estimated again after each round, until a round drops nothing.
        """
        schema = {"term": pl.String, "columns": pl.Int64} | dict.fromkeys(
            ["statistic", "p_value", "vif"], pl.Float64
        )
        while self._left:
            used, before = self._used(self._left), len(self._left)
            design = np.column_stack([np.ones(self._y.size), self._design[:, used]])
            tests = WaldTests(replace(self._sample, design=design), self._y)
            position = np.zeros(self._design.shape[1], dtype=np.intp)
            position[used] = np.arange(1, used.size + 1)
            while self._left:
                squares, p = tests.of([position[self._columns[label]] for label in self._left])
                free = self._droppable()
                if (weak := free & (p > significance)).any():
                    worst = int(np.argmax(np.where(weak, p, 0)))
                    self._drop("backward", self._left[worst], p[worst])
                    continue
                inflation = self._inflation()
                if not (high := free & (inflation > limit)).any():
                    break
                high &= inflation >= _LIKE_VIF * inflation[high].max()
                worst = int(np.argmin(np.where(high, squares, np.inf)))
                self._drop("vif", self._left[worst], inflation[worst])
            if len(self._left) == before:
                widths = [self._columns[label].size for label in self._left]
                return pl.DataFrame([self._left, widths, squares, p, inflation], schema, orient="col")
        return pl.DataFrame(schema=schema)

    def _inflation(self) -> np.ndarray:
        sources = [self._sources[label] for label in self._left]
        related = np.array([[not own.isdisjoint(other) for other in sources] for own in sources])
        return variance_inflation(self._correlations, [self._columns[label] for label in self._left], related)

    def _droppable(self) -> np.ndarray:
        """Whether each term is neither kept by the user nor part of an interaction."""
        products = [self._variables[label] for label in self._left if len(self._variables[label]) > 1]
        return np.array(
            [
                label not in self._keep and not any(self._variables[label] < other for other in products)
                for label in self._left
            ]
        )

    def _with_parts(self, labels: Iterable[str]) -> set[str]:
        wanted = [self._variables[label] for label in labels]
        return {label for label in self._left if any(self._variables[label] <= other for other in wanted)}

    def _skip_aliased(self) -> None:
        order = sorted(self._left, key=lambda label: label not in self._keep)
        found = aliased_terms(self._correlations, [self._columns[label] for label in order])
        self._skip([label for label, aliased in zip(order, found, strict=True) if aliased])

    def _skip(self, labels: list[str]) -> None:
        """Drop aliased terms, and the interactions that contain them."""
        parts = [self._variables[label] for label in labels]
        gone = [label for label in self._left if any(part <= self._variables[label] for part in parts)]
        if kept := [label for label in gone if label in self._keep]:
            raise InputError(
                f"keep needs {listing(kept)}, which is constant or repeats other kept terms. Leave it out."
            )
        if gone and len(gone) == len(self._left):
            raise InputError(f"The candidates {listing(gone)} are all constant in the survey. Give others.")
        for label in gone:
            self._drop("aliased", label, np.nan)

    def _drop(self, stage: str, label: str, statistic: float) -> None:
        self._left.remove(label)
        self.steps.append((stage, label, float(statistic)))

    def _used(self, labels: list[str]) -> np.ndarray:
        return np.concatenate([np.empty(0, dtype=np.intp), *(self._columns[label] for label in labels)])
