"""The one-file HTML quality report of a result or a fit."""

from __future__ import annotations

import base64
import datetime
import math
import os
from dataclasses import dataclass
from typing import Any

import polars as pl
from matplotlib.figure import Figure

from pysae_bridge._crossing import LabelColumns
from pysae_bridge._errors import InputError, ModelWarning, collect_warnings, warn, warning_text
from pysae_bridge._labels import label_text
from pysae_bridge._results import Described, Fit, Result
from pysae_bridge._summary import display
from pysae_bridge._unused import warn_unused
from pysae_bridge.files._outputs import REPORT_FORMATS
from pysae_bridge.files._shapes import Shapes, read_shapes
from pysae_bridge.files._write import output_format
from pysae_bridge.presentation._figure import as_png
from pysae_bridge.presentation._flags import FLAGS, PublicationRules, read_rules
from pysae_bridge.presentation._maps import by_shape, choropleth, matching_level
from pysae_bridge.presentation._page import TEMPLATES, write_page
from pysae_bridge.presentation._plots import (
    ESTIMATE_PLOTS,
    by_outcome,
    diagnostic,
    estimate_kinds,
    fit_behind,
    model_kinds,
)
from pysae_bridge.presentation._rank_plot import can_rank, ranks, with_ranks
from pysae_bridge.presentation._view import choose_view, full_table

_MOST_ROWS = 20_000  # In all the tables of estimates together; a browser is slow with more.
_MOST_ILLUSTRATED = 15
_MOST_MAPPED = 6  # Groups, such as the sexes, of the areas of one map.
_MOST_RANKED = 5_000  # Areas; ranking takes 2,000 draws of each.
_MOST_RANKINGS = 4
_AT_EACH_END = 10
_CHANCE = "chance of the"
_LABELS = ("domain", "level", "period")
_SHOWN = (
    *_LABELS,
    "n",
    "direct",
    "direct_cv",
    "estimate",
    "lower",
    "upper",
    "cv",
    "p_value",
    "flag",
    "reason",
)
_HEADINGS = {"cv": "CV", "direct_cv": "direct CV", "std_error": "standard error", "p_value": "p-value"}
_CAPTIONS = {
    "comparison": "A line flatter than the diagonal is the expected shrinkage. Points that lie mostly on one "
    "side of the diagonal suggest bias.",
    "intervals": "Wide intervals that overlap mean that the ranking of the areas is uncertain.",
    "cv": "Lower is more precise. A model helps most where the sample is smallest.",
    "series": "Each line is one area.",
    "ranks": "Areas whose intervals overlap may well lie in the other order.",
    "qq": "Under the model's normality assumption the points follow the line.",
    "residuals": "A trend in the mean suggests a missing covariate; a funnel, a variance not as assumed.",
    "influence": "How far the coefficients move when one observation is left out. The largest are named.",
}


@dataclass(frozen=True)
class _Table:
    header: list[str]
    numeric: list[bool]
    rows: list[tuple[str, ...]]
    flag_column: int | None
    left_out: int


def write_report(
    subject: Described,
    path: str | os.PathLike[str],
    *,
    shapes: Any = None,
    domain: LabelColumns | None = None,
    layer: str | None = None,
    flags: PublicationRules | bool | None = None,
    title: str | None = None,
) -> None:
    """Write the model, its diagnostics and warnings, the gain in precision, the estimates and their maps.

    `domain` is the column of `shapes` that holds the area labels. The file needs no network and no script.
    """
    output_format(path, REPORT_FORMATS)
    if shapes is None:
        warn_unused("It describes shapes=, which is not given.", domain=domain, layer=layer)
    rules = read_rules(flags)
    result = subject if isinstance(subject, Result) else None
    if result is None and (shapes is not None or rules is not None):
        raise InputError("A fit has no estimates to map or flag. Predict first, and report on that result.")
    # A prediction is reported together with the model that made it.
    fit = fit_behind(subject)
    facts, tables, warnings = dict(subject.facts), subject._tables(), list(subject.warnings)
    if fit is not None:
        # The model and the prediction can have facts of the same name, such as "method". Both are shown.
        own = {
            f"{name} of the fit" if facts.get(name, fact) != fact else name: fact
            for name, fact in fit.facts.items()
        }
        facts = {**own, **facts, **fit._status()}
        tables, warnings = {**fit._tables(), **tables}, [*fit.warnings, *warnings]

    sections, rankings, precision = [], [], None
    if result is not None:
        # `table` lacks the suppressed figures. CVs give none of them away, so these come from `intact`.
        table, intact = full_table(result, rules), full_table(result, rules, intact=True)
        with collect_warnings(quiet=True) as raised:
            boundaries = None if shapes is None else read_shapes(shapes, domain, layer)
            sections = _sections(result, table, intact, rules, boundaries)
        for text, warning in {warning_text(warning): warning for warning in raised}.items():
            warn(str(warning), type(warning))
            warnings.append(text)
        precision, rankings = precision_table(intact, rules), _rankings(result, table, rules)
        tables.pop("Estimates", None)
    # A failed check of the model bears on every figure, so it comes first.
    doubts = list(dict.fromkeys(each for each in warnings if each.startswith(ModelWarning.__name__)))
    warnings = [each for each in dict.fromkeys(warnings) if each not in doubts]
    write_page(
        TEMPLATES / "report.html",
        path,
        title=title or subject.title,
        method=subject.title,
        date=datetime.date.today().isoformat(),
        tiles=_tiles(fit, precision, len(doubts) + len(warnings)),
        doubts=doubts,
        warnings=warnings,
        facts=[(name, display(fact)) for name, fact in facts.items()],
        tables=[(name, _table(table, 500)) for name, table in tables.items() if not table.is_empty()],
        diagnostics=[
            _picture(diagnostic(kind, part, outcome), _CAPTIONS[kind])
            for outcome, part in list(by_outcome(fit).items() if fit else ())[:_MOST_ILLUSTRATED]
            for kind in model_kinds(part)
        ],
        precision=precision is not None and _table(precision, 500, shared_decimals=True),
        gain=precision is not None and "MSE ratio" in precision.columns,
        rules=rules and rules.describe(),
        sections=sections,
        rankings=rankings,
    )


def precision_table(table: pl.DataFrame, rules: PublicationRules | None) -> pl.DataFrame:
    """For each indicator and level: how precise the estimates are, and how much more than the direct ones."""
    sampled, cv = pl.col("in_sample"), pl.col("cv")
    measures = {
        "areas": pl.col("domain").n_unique(),
        "sampled": pl.col("domain").filter(sampled).n_unique(),
        "median CV": cv.median(),
        "largest CV": cv.max(),
    }
    if "direct_cv" in table.columns:
        ratio = pl.col("mse") / pl.col("direct_variance")
        both = ratio.is_finite() & (ratio >= 0)
        with_cvs = both & cv.is_not_null() & pl.col("direct_cv").is_not_null()
        measures |= {
            "direct CV": pl.col("direct_cv").filter(with_cvs).median(),
            "model CV": cv.filter(with_cvs).median(),
            "MSE ratio": ratio.filter(both).median(),
            "areas improved": (ratio < 1).filter(both).mean(),
        }
    if rules is not None:
        measures |= {flag: (pl.col("flag") == flag).sum() for flag in FLAGS}
    keys = [name for name in ("indicator", "level") if name in table.columns]
    summary = table.group_by(keys, maintain_order=True).agg(**measures)
    return summary.drop(column.name for column in summary if column.null_count() == summary.height)


def _tiles(fit: Fit | None, precision: pl.DataFrame | None, warnings: int) -> list[tuple[str, str]]:
    tiles = []
    if precision is not None:
        first = precision.filter(pl.col("indicator") == precision["indicator"][0])
        row = first.row(first["areas"].arg_max() or 0, named=True)
        which = f" ({row['indicator'].replace('_', ' ')})" if precision.height > 1 else ""
        tiles.append((f"{row['areas']:,}", f"areas, {row['sampled']:,} of them sampled"))
        if row.get("direct CV") is not None:
            tiles.append(
                (f"{row['direct CV']:.1%} → {row['model CV']:.1%}", f"median CV{which}, direct and model")
            )
        elif row.get("median CV") is not None:
            tiles.append((f"{row['median CV']:.1%}", f"median CV{which}"))
        if "publish" in row:
            counts = " · ".join(f"{precision[flag].sum():,}" for flag in FLAGS)
            tiles.append((counts, "to publish, with caution, to suppress"))
    if fit is not None:
        state = "No" if not fit.converged else "On a boundary" if fit.on_boundary else "Yes"
        tiles.append((state, "converged"))
    return [*tiles, (str(warnings), "warning" if warnings == 1 else "warnings")]


def _sections(
    result: Result,
    table: pl.DataFrame,
    intact: pl.DataFrame,
    rules: PublicationRules | None,
    shapes: Shapes | None,
) -> list[dict[str, Any]]:
    """Plots, maps and the table of each indicator."""
    indicators = table["indicator"].unique(maintain_order=True)
    sections = []
    for position, indicator in enumerate(indicators):
        pictures = []
        if position < _MOST_ILLUSTRATED:
            views = {
                kind: choose_view(
                    intact if kind == "cv" else table,
                    rules,
                    indicator=indicator,
                    every_period=kind == "series",
                )
                for kind in ("comparison", "intervals", "cv", "series")
            }
            pictures = [
                _picture(ESTIMATE_PLOTS[kind](view), _CAPTIONS[kind])
                for kind, view in views.items()
                if kind in estimate_kinds(view)
            ]
            if shapes is not None:
                maps, level = [], matching_level(table, shapes, result._record.crossed)
                for value, source in (("estimate", table), ("cv", intact)):
                    view = choose_view(source, rules, indicator=indicator, level=level)
                    groups = list(by_shape(view, shapes, result._record.crossed).values())
                    shown_of = f"One of the first {_MOST_MAPPED} of {len(groups):,} groups." * (
                        len(groups) > _MOST_MAPPED
                    )
                    maps += [
                        _picture(choropleth(each, shapes, value), shown_of)
                        for each in groups[:_MOST_MAPPED]
                        if each.has(value)
                    ]
                pictures = maps + pictures
        rows = table.filter(pl.col("indicator") == indicator)
        shown = rows.select(name for name in _SHOWN if name in rows and rows[name].is_not_null().any())
        sections.append(
            {
                "heading": f"Estimates: {indicator.replace('_', ' ')}",
                "pictures": pictures,
                "table": _table(shown, _MOST_ROWS // len(indicators), shared_decimals=True),
            }
        )
    return sections


def _rankings(result: Result, table: pl.DataFrame, rules: PublicationRules | None) -> list[dict[str, Any]]:
    """For the first few indicators: the plot of the ranks, and a table of the areas at either end."""
    rankings = []
    for indicator in table["indicator"].unique(maintain_order=True)[:_MOST_RANKINGS]:
        view = choose_view(table, rules, indicator=indicator)
        if not (can_rank(result, view) and view.rows.height <= _MOST_RANKED):
            continue
        view = with_ranks(result, view)
        place = pl.int_range(pl.len())
        ends = view.rows.filter((place < _AT_EACH_END) | (place >= pl.len() - _AT_EACH_END)).select(
            "domain",
            "estimate",
            "rank",
            pl.format("{} to {}", "lowest_rank", "highest_rank").alias("its interval"),
            *(pl.col(f"probability_{end}").alias(f"{_CHANCE} {end} fifth") for end in ("lowest", "highest")),
        )
        picture = _picture(ranks(view), _CAPTIONS["ranks"])
        rankings.append(
            {
                "heading": view.caption,
                "pictures": [picture],
                "table": _table(ends, ends.height, shared_decimals=True),
            }
        )
    return rankings


def _picture(figure: Figure, caption: str) -> dict[str, Any]:
    width, height = (round(96 * inches) for inches in figure.get_size_inches())
    title = figure.get_suptitle() or "; ".join(ax.get_title("left") for ax in figure.axes)
    png = base64.b64encode(as_png(figure)).decode()
    span = "wide" if width > 800 else "tall" if height > 1.1 * width else ""
    return {"png": png, "title": title, "caption": caption, "width": width, "height": height, "span": span}


def _table(frame: pl.DataFrame, most_rows: int, *, shared_decimals: bool = False) -> _Table:
    shown = frame.head(most_rows)
    decimals = _decimals(shown["estimate"]) if shared_decimals and "estimate" in shown else None
    return _Table(
        header=[_HEADINGS.get(name, name.replace("_", " ")) for name in shown.columns],
        numeric=[column.dtype.is_numeric() and column.name not in _LABELS for column in shown],
        rows=list(zip(*(_texts(column, decimals) for column in shown), strict=True)),
        flag_column=shown.columns.index("flag") if "flag" in shown else None,
        left_out=frame.height - shown.height,
    )


def _decimals(values: pl.Series) -> int | None:
    """Enough to show four digits of a typical value, so that a column lines up."""
    typical = values.filter(values.is_finite() & (values != 0)).abs().median()
    if not isinstance(typical, float) or not 1e-6 < typical < 1e15:
        return None
    return max(0, 3 - math.floor(math.log10(typical)))


def _texts(column: pl.Series, decimals: int | None) -> list[str]:
    name = column.name
    if name in _LABELS:
        return label_text(column).fill_null("").to_list()
    if name.lower().endswith("cv") or name == "areas improved" or name.startswith(_CHANCE):
        pattern = "{:.1%}"
    elif name == "p_value":
        return ["-" if p is None else "< 0.0001" if p < 1e-4 else f"{p:.4f}" for p in column]
    elif name == "MSE ratio":
        pattern = "{:.2f}"
    elif column.dtype.is_float() and decimals is not None:
        pattern = f"{{:,.{decimals}f}}"
    else:
        return ["" if value is None and name == "reason" else display(value) for value in column]
    return ["-" if value is None else pattern.format(value) for value in column]
