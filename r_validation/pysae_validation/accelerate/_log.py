"""The log of an accelerated run: where each call ran, and which of R's defects it met."""

from __future__ import annotations

import sys
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from pysae_bridge._errors import InputError
from pysae_bridge._version import __version__
from pysae_bridge.compat._known_differences import DIFFERENCES, Kind
from pysae_bridge.files._atomic import atomic_write
from pysae_validation.bridge._values import RValue

#: The versions whose figures and objects the compat layer and accelerate are tested against.
TESTED_VERSIONS = {"sae": "1.3", "emdi": "2.2.2", "povmap": "1.0.1"}
_WIDTH = 110
# emdi's definitions of its indicators. Nearly every call meets them, and they are no faults.
_DEFINITIONS = ("emdi-ebp-Q6", "emdi-ebp-Q7", "emdi-ebp-Q8")


@dataclass
class LoggedCalls:
    """The calls from one line of the script that ran in the same place, for the same reason."""

    title: str
    place: str
    where: str
    remark: str
    count: int = 0
    seconds: float = 0.0
    met: dict[str, None] = field(default_factory=dict)
    warnings: dict[str, None] = field(default_factory=dict)


@dataclass
class AccelerationLog:
    script: str
    correct: bool
    rows: dict[tuple[str, ...], LoggedCalls] = field(default_factory=dict)

    def note(self, entry: RValue) -> None:
        title, file, target, where, remark = (
            entry.get(name).values[0] for name in ("title", "file", "object", "where", "remark")
        )
        place = f"{file}:{entry.get('line').values[0]}" + f" ({target})" * bool(target)
        key = (title, place, where, remark if where == "R" else "")
        row = self.rows.setdefault(key, LoggedCalls(title, place, where, remark.removesuffix(".")))
        row.count += 1
        row.seconds += float(entry.get("seconds").values[0])
        row.met |= dict.fromkeys(key for key in entry.get("met").values if key not in _DEFINITIONS)
        row.warnings |= dict.fromkeys(entry.get("warnings").values)

    @property
    def packages(self) -> list[str]:
        return list(dict.fromkeys(row.title.partition(":")[0] for row in self.rows.values()))

    def text(self, versions: Mapping[str, str], failure: str) -> str:
        used = ", ".join(f"{name} {version}" for name, version in versions.items())
        lines = [f"pysae-bridge {__version__} accelerated {self.script} ({used}).", ""]
        for row in self.rows.values():
            times = f"{row.count:,} calls, " if row.count > 1 else ""
            lines.append(f"{row.where:7}{row.title} at {row.place}: {times}{row.seconds:.1f} s")
            notes = [row.remark, *(f"known difference {key}" for key in row.met), *list(row.warnings)[:5]]
            lines += [_wrapped(note, 9) for note in notes if note]
        for key in dict.fromkeys(key for row in self.rows.values() for key in row.met):
            known = DIFFERENCES[key]
            lines += ["", f"{key} ({known.kind.value}; {self._fate(key)})", _wrapped(known.r_does, 2)]
        lines += ["", *self.summary(versions), *filter(None, [failure])]
        return "\n".join(lines) + "\n"

    def summary(self, versions: Mapping[str, str]) -> list[str]:
        """The few lines that the console shows too."""
        counts = {
            where: sum(row.count for row in self.rows.values() if row.where == where)
            for where in ("native", "R")
        }
        lines = [
            f"Calls to sae, emdi and povmap: {counts['native']:,} ran natively and {counts['R']:,} in R."
        ]
        met = dict.fromkeys(key for row in self.rows.values() for key in row.met)
        defects = [key for key in met if DIFFERENCES[key].kind is not Kind.CONVENTION]
        if left := [key for key in defects if self._left_in_r(key)]:
            advice = "" if self.correct else " --correct removes them."
            lines.append(f"The figures hold these defects of R: {', '.join(left)}.{advice}")
        if removed := [key for key in defects if key not in left]:
            lines.append(f"These defects of R were corrected: {', '.join(removed)}.")
        if self.correct and (unseen := [row for row in self.rows.values() if _is_unexamined(row)]):
            places = ", ".join(dict.fromkeys(row.place for row in unseen))
            lines.append(f"The calls at {places} could not be repeated, so nothing in them is corrected.")
        if warned := sum(bool(row.warnings) for row in self.rows.values()):
            lines.append(f"The log has warnings about the calls on {warned} of the script's lines.")
        lines += [
            f"{name} {versions[name]} is not the tested version, {tested}. Check the script once with "
            "`pysae-validate script`."
            for name, tested in TESTED_VERSIONS.items()
            if versions.get(name, tested) != tested
        ]
        return lines

    def _left_in_r(self, key: str) -> bool:
        return not self.correct or any(key in row.met and row.where == "R" for row in self.rows.values())

    def _fate(self, key: str) -> str:
        is_followed = DIFFERENCES[key].kind is Kind.CONVENTION or self._left_in_r(key)
        return "not corrected" if is_followed else "corrected"


def _is_unexamined(row: LoggedCalls) -> bool:
    return row.where == "R" and row.remark != "R does it as fast"


def _wrapped(text: str, indent: int) -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=" " * indent, subsequent_indent=" " * indent)


def write_log(path: Path, text: str) -> None:
    """The script has run by now, so a log that cannot be written must not change its exit status."""
    try:
        with atomic_write(path) as temporary:
            temporary.write_text(text, "utf-8")
    except InputError as error:
        print(error, file=sys.stderr)
    else:
        print(f"Log: {path}", file=sys.stderr)
