"""Runs a case against live R or against its recording."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from pysae_native.errors import InputError
from pysae_validation._comparison import Comparison, compare, leaves, r_entries
from pysae_validation.bridge import _session
from pysae_validation.bridge._convert import encode
from pysae_validation.bridge._values import ATOMIC
from pysae_validation.suite import _recordings
from pysae_validation.suite._case import Case
from pysae_validation.suite._recordings import Answer, Fingerprint

Status = Literal["agrees", "disagrees", "failed", "skipped"]


@dataclass(frozen=True)
class Outcome:
    """What became of a case. "failed" means that it could not be carried through, and `message` says why."""

    case: Case
    status: Status
    message: str = ""
    comparisons: list[Comparison] = field(default_factory=list)
    versions: Mapping[str, str] = field(default_factory=dict)

    @property
    def worst(self) -> Comparison | None:
        return max(self.comparisons, key=lambda comparison: comparison.severity, default=None)

    @property
    def detail(self) -> str:
        return self.worst.summary if self.worst else self.message

    def to_json(self) -> dict[str, Any]:
        return {
            "name": self.case.name,
            "status": self.status,
            "detail": self.detail,
            "versions": dict(self.versions),
            "quantities": [comparison.to_json() for comparison in self.comparisons],
        }


def run_case(case: Case, *, recorded: bool = False, folder: Path | None = None) -> Outcome:
    """Compare us with live R, or with what R answered when the case was recorded.

    `folder` holds the recordings. By default they are the ones that come with the package.

    Examples
    --------
    >>> from pysae_validation.suite import catalogue
    >>> run_case(catalogue(["bridge-collation"])[0], recorded=True).status
    'agrees'
    """
    return _carry_out(case, folder, live=not recorded, save=False)


def record_case(case: Case, *, folder: Path | None = None) -> Outcome:
    """Store R's answer, and compare us with it. It is stored even if we disagree."""
    return _carry_out(case, folder, live=True, save=True)


def _carry_out(case: Case, folder: Path | None, *, live: bool, save: bool) -> Outcome:
    if live and (reason := _session.why_unavailable(case.packages)):
        return Outcome(case, "skipped", reason)
    path = (folder or _recordings.FOLDER) / f"{case.name}.json"
    try:
        inputs = case.data()
        answer = _ask_r(case, inputs) if live else _recall(case, inputs, path)
        if save:
            _recordings.save(answer, path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            comparisons = _judge(case, case.ours(**inputs), answer)
    except Exception as error:  # one broken case must not hide the others
        return Outcome(case, "failed", f"{type(error).__name__}: {error}")
    status: Status = "agrees" if all(comparison.agrees for comparison in comparisons) else "disagrees"
    return Outcome(case, status, "", comparisons, answer.versions)


def _ask_r(case: Case, inputs: Mapping[str, Any]) -> Answer:
    variables = {name: encode(value) for name, value in inputs.items()}
    _session.use_english_collation()
    _session.run('RNGkind("default", "default", "default")')
    found = [(path, leaf) for path, leaf in leaves(_session.run(case.r, variables)) if leaf.kind != "null"]
    if odd := [f"{path} ({leaf.kind})" for path, leaf in found if leaf.kind not in ATOMIC]:
        raise InputError(f"R's {odd[0]} holds neither numbers nor labels. Compare narrower paths.")
    quantities = {path: r_entries(leaf) for path, leaf in found}
    if len(quantities) < len(found):
        raise InputError("Two of R's quantities have the same name.")
    return Answer(quantities, _session.versions(case.packages), Fingerprint.of(case.r, variables))


def _recall(case: Case, inputs: Mapping[str, Any], path: Path) -> Answer:
    remedy = f"Run `pysae-validate record {case.name}` where R is installed."
    if not path.exists():
        raise InputError(f"The case has no recording. {remedy}")
    answer = _recordings.load(path)
    asked = Fingerprint.of(case.r, {name: encode(value) for name, value in inputs.items()})
    if not answer.fingerprint.matches(asked):
        raise InputError(f"The case's data or R code has changed since it was recorded. {remedy}")
    return answer


def _judge(case: Case, ours: Any, answer: Answer) -> list[Comparison]:
    if not any(len(entries) for entries in answer.quantities.values()):
        raise InputError("R returned nothing to compare.")
    comparisons, used = [], {"*", "."}
    for path, entries in answer.quantities.items():
        if (key := case.tolerance_key(path)) is None:
            raise InputError(f"R's quantity {path} has no tolerance.")
        used |= {key, *(wider for wider in case.tolerances if path.startswith(f"{wider}$"))}
        comparisons.append(compare(path, ours, entries, case.tolerances[key]))
    if unused := [key for key in case.tolerances if key not in used]:
        raise InputError(f"R returned nothing for the tolerance of {unused[0]}.")
    return comparisons
