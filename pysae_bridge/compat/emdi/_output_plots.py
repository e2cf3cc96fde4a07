"""emdi's `plot`, `qqnorm`, `compare_plot` and `map_plot`, drawn by this package's own plots."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from pysae_bridge._errors import InputError, choice, listing, number
from pysae_bridge._labels import find_labels, label_text, match_labels, require_distinct
from pysae_bridge._results import Fit, estimate_table
from pysae_bridge._tables import as_frame
from pysae_bridge.compat._arguments import positional_table
from pysae_bridge.compat._runtime import RList
from pysae_bridge.compat.emdi import _accessors as accessors
from pysae_bridge.compat.emdi._generics import class_of, estimators
from pysae_bridge.compat.emdi._output_style import (
    Figures,
    pair,
    r_colours,
    r_palette,
    with_labels,
    with_symbols,
)
from pysae_bridge.files._extras import require
from pysae_bridge.files._shapes import read_shapes
from pysae_bridge.presentation import _estimate_plots, _model_plots
from pysae_bridge.presentation._colours import ColourScale
from pysae_bridge.presentation._figure import Palette
from pysae_bridge.presentation._maps import choropleth, match_shapes
from pysae_bridge.presentation._view import View
from pysae_native.unit.diagnostics import unit_influence
from pysae_native.unit.fitting import fit

_COLOURS = ("blue", "lightblue3")
_PANELS = {
    "qq_res": ("qq_plots", 0),
    "qq_ran": ("qq_plots", 1),
    "d_res": ("density_res", 0),
    "d_ran": ("density_ran", 0),
    "cooks": ("cooks_distance", 0),
    "opt_lambda": ("likelihood", 0),
}


def plot(
    x: RList,
    label: Any = "orig",
    color: Sequence[str] = _COLOURS,
    gg_theme: None = None,
    cooks: bool = True,
    range: Sequence[float] | None = None,
) -> dict[str, Figure]:
    """Diagnostic plots of `fh` or `ebp`, as R's `plot`.

    Parameters
    ----------
    x
        A result of `fh` or `ebp`.
    label
        `"orig"`, `"no_title"`, `"blank"`, or texts by plot, as in `{"qq_res": {"title": "Errors"}}`.
    color
        The colours of lines and of points.
    gg_theme
        Must be None.
    cooks, range
        For `ebp`: whether to plot Cook's distances, and the values at which to plot the likelihood of the
        transformation's parameter.

    Returns
    -------
    dict of matplotlib figures
        `qq_plots`, `density_res` and `density_ran`; for `ebp` also `cooks_distance` and `likelihood`.

    Examples
    --------
    >>> from pysae_bridge.compat import emdi
    >>> list(emdi.plot(emdi.fh("y ~ 1", "v", {"y": [10.2, 14.9, 11.1, 17.8], "v": [1] * 4})))
    ['qq_plots', 'density_res', 'density_ran']
    """
    palette, model = r_palette(color, gg_theme), _as_fit(x, "plot", cooks=cooks)
    figures = Figures(qq_plots=_model_plots.qq(model, palette))
    for name, values in _model_plots.standardised(model).items():
        figures["density_res" if name == "Errors" else "density_ran"] = _model_plots.density(
            values, name, palette
        )
    if "influence" in model.residuals.columns:
        figures["cooks_distance"] = _model_plots.influence(model, palette)
    if "ebp" in x.r_class and x["transform_param"]["optimal_lambda"] is not None:
        figures["likelihood"] = _likelihood(x, range, palette)
    return with_labels(figures, label, _PANELS)


def qqnorm(y: RList, color: Sequence[str] = _COLOURS, gg_theme: None = None) -> Figure:
    """The Q-Q plots of the errors and the random effects of `fh` or `ebp`."""
    return _model_plots.qq(_as_fit(y, "qqnorm", cooks=False), r_palette(color, gg_theme))


def _as_fit(object: RList, function: str, *, cooks: bool) -> Fit:
    is_fh = class_of(object, function, ("fh", "ebp")) == "fh"
    errors = accessors.residuals(object, "standardized" if is_fh else "pearson")
    effects = accessors.ranef(object).to_numpy()[:, 0]
    table = pl.DataFrame({"domain": errors.index.tolist(), "standardised": errors.to_numpy()})
    if cooks and not is_fh:
        table = table.with_columns(influence=unit_influence(object._hidden)[0])
    return Fit(
        title="",
        coefficients=pl.DataFrame(),
        variance_components={},
        converged=True,
        residuals=table,
        effects=pl.DataFrame({"standardised": (effects - effects.mean()) / (effects.std(ddof=1) or 1)}),
    )


def _likelihood(object: RList, values: Sequence[float] | None, palette: Palette) -> Figure:
    """The restricted log-likelihood that the search maximised, of y rescaled to a Jacobian of 1."""
    found = object._hidden
    low, high = found.search_interval
    grid = np.linspace(low, high, 41) if values is None else np.sort([number("range", v) for v in values])
    best = object["transform_param"]["optimal_lambda"]
    grid = np.union1d(grid, [best])
    y, (n, p) = found.response, found.sample.design.shape
    likelihood = np.full(grid.size, np.nan)
    for i, value in enumerate(grid):
        if object["transformation"] != "log.shift" or value > -y.min():
            refit = fit(found.sample, y, replace(found.options, parameter=value))
            likelihood[i] = refit.loglikelihood + (n - p) * refit.parameters.transformation.mean_log_slope(y)
    return _model_plots.profile(grid, likelihood, best, f"{object['transformation']}: REML", palette)


def compare_plot(
    model: RList | None = None,
    direct: RList | None = None,
    indicator: str | Sequence[str] = "all",
    MSE: bool = False,
    CV: bool = False,
    label: str = "orig",
    color: Sequence[str] = _COLOURS,
    shape: Sequence[int] = (16, 16),
    line_type: Sequence[str] = ("solid", "solid"),
    gg_theme: None = None,
) -> dict[str, Figure]:
    """Plot model against direct estimates in the sampled domains, as `emdi::compare_plot`.

    Parameters
    ----------
    model, direct
        A result of `fh`, alone; or results of `ebp` and of `direct`, in either order.
    indicator, MSE, CV
        As in `estimators`.
    label, color, shape, line_type
        As in R; the first of each pair is for the direct estimates.
    gg_theme
        Must be None.

    Returns
    -------
    dict of matplotlib figures
        For an indicator such as Mean, `scatter_Mean` and `line_Mean`, and `ordered_MSE_Mean` and
        `ordered_CV_Mean` if asked for.

    Examples
    --------
    >>> from pysae_bridge.compat import emdi
    >>> fit = emdi.fh("y ~ 1", "v", {"y": [10.2, 14.9, 11.1, 17.8], "v": [1] * 4}, MSE=True)
    >>> list(emdi.compare_plot(fit, CV=True))
    ['scatter_FH', 'line_FH', 'ordered_CV_FH']
    """
    palette, figures = r_palette(color, gg_theme), Figures()
    for name, view in _compared(model, direct, indicator, MSE or CV).items():
        figures[f"scatter_{name}"] = _estimate_plots.comparison(view, palette)
        figures[f"line_{name}"] = _estimate_plots.intervals(view, palette)
        for measure, wanted in (("MSE", MSE), ("CV", CV)):
            if wanted and view.has(measure.lower()):
                figures[f"ordered_{measure}_{name}"] = _estimate_plots.cv(
                    view, palette, measure=measure.lower()
                )
    return with_labels(with_symbols(figures, shape, line_type), label)


def _compared(model: Any, direct: Any, indicator: Any, errors: bool) -> dict[str, View]:
    if "direct" in getattr(model, "r_class", ()):
        model, direct = direct, model
    is_fh = class_of(model, "compare_plot", ("fh", "ebp")) == "fh"
    if is_fh and direct is not None:
        raise InputError("A result of fh holds its own direct estimates. Leave direct out.")
    if not is_fh:
        class_of(direct, "compare_plot's argument direct", ("direct",))
    names = [name for name in estimators(model, indicator)["ind"].columns[1:] if name != "Direct"] or ["FH"]
    ours = as_frame(estimators(model, "all", errors)["ind"])
    theirs = ours if is_fh else as_frame(estimators(direct, "all", errors)["ind"])
    remedy = "Estimate both for the same domains."
    rows = match_labels(theirs["Domain"], ours["Domain"], source="direct", target="model", remedy=remedy)
    views = {}
    for name in names:
        other = "Direct" if is_fh else name
        if other not in theirs.columns:
            if list(np.atleast_1d(indicator)) == ["all"]:  # A custom indicator of the model alone.
                continue
            raise InputError(
                f"direct has no indicator '{name}'. Choose among {listing(theirs.columns[1:], 12)}."
            )
        mse = ours[f"{name}_MSE"].gather(rows) if errors else None
        estimate, sampled = ours[name].gather(rows), theirs[other].is_not_null()
        table = estimate_table(theirs["Domain"], name, estimate, mse, None, sampled, explained=True)
        table = table.with_columns(direct=theirs[other])
        if errors:
            variance = theirs[f"{other}_MSE"]
            table = table.with_columns(
                direct_variance=variance, direct_cv=variance.sqrt() / theirs[other].abs()
            )
        views[name] = View(table.filter("in_sample"), name.replace("_", " "))
    return {name: view for name, view in views.items() if view.has("estimate")}


def map_plot(
    object: RList,
    indicator: str | Sequence[str] = "all",
    MSE: bool = False,
    CV: bool = False,
    map_obj: Any = None,
    map_dom_id: str | None = None,
    map_tab: Any = None,
    color: Sequence[str] = ("white", "red4"),
    scale_points: Any = None,
    guide: str = "colourbar",
    return_data: bool = False,
) -> Any:
    """Map the estimates, as `emdi::map_plot`. It needs the `maps` extra.

    Parameters
    ----------
    object, indicator, MSE, CV
        As in `estimators`.
    map_obj, map_dom_id
        A GeoDataFrame or the path of a file of shapes, and its column of domains.
    map_tab
        If the labels differ, a table with the result's domains and the map's.
    color, scale_points
        The colours of the lowest and the highest value, and those two values. For a scale of each map, pass
        a dict such as `{"Mean": {"ind": (0, 9), "CV": (0, 0.3)}}`.
    guide
        `"none"` leaves out the colour bar.
    return_data
        Return the shapes joined to the estimates, and no figures.

    Returns
    -------
    dict of matplotlib figures, or GeoDataFrame
        A map for each column of `estimators`.
    """
    table = as_frame(estimators(object, indicator, MSE, CV)["ind"])
    bar = choice("guide", guide, ("colourbar", "colorbar", "legend", "none")) != "none"
    colours = LinearSegmentedColormap.from_list("emdi", r_colours(color))
    shapes, domains = read_shapes(map_obj, map_dom_id), label_text(table["Domain"])
    if map_tab is not None:
        ours, theirs = (label_text(c) for c in positional_table(map_tab, "map_tab").get_columns()[:2])
        require_distinct(theirs, "map_tab")
        renamed = pl.concat([ours.alias("label"), pl.Series("label", [None], pl.String)])
        labels = renamed.gather(find_labels(shapes.labels, theirs))
        # A shape that the table lacks must not meet a domain that happens to have its label.
        labels = labels.fill_null(label_text(shapes.labels) + " (not in map_tab)")
        boundaries = replace(shapes, labels=labels.alias(shapes.labels.name))
    else:
        boundaries = shapes
    matched = match_shapes(domains, boundaries)
    if return_data:
        joined = table.to_pandas().reindex(matched.rows).reset_index(drop=True)
        joined[map_dom_id] = shapes.labels.to_pandas()
        return require("geopandas", "maps").GeoDataFrame(joined, geometry=shapes.geometries, crs=shapes.crs)
    figures, points = Figures(), estimators(object, indicator)["ind"].columns[1:]
    for name in points:
        for part, value, wanted in (("ind", "estimate", True), ("MSE", "mse", MSE), ("CV", "cv", CV)):
            column = name if part == "ind" else f"{name}_{part}"
            view = View(pl.DataFrame({"domain": domains, value: table[column]}), name) if wanted else None
            if view is not None and view.has(value):
                scale = ColourScale(colours, _limits(scale_points, name, part))
                figures[column] = choropleth(view, boundaries, value, matched, scale=scale, bar=bar)
    return figures


def _limits(scale_points: Any, indicator: str, part: str) -> tuple[float, float] | None:
    for key in (indicator, part):
        if isinstance(scale_points, dict):
            scale_points = scale_points.get(key)
    if scale_points is None:
        return None
    low, high = (number("scale_points", value) for value in pair(scale_points, "scale_points"))
    return low, number("The second of scale_points", high, above=low)
