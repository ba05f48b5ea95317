"""Plots of a fit's terms."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from jaxgam.arguments import AxesLike
from jaxgam.bases.base import Basis
from jaxgam.bases.random import ByLevel
from jaxgam.bases.surfaces import ThinPlate
from jaxgam.errors import check_choice
from jaxgam.results import intervals
from jaxgam.results.analysis import Analysis
from jaxgam.results.band import Band
from jaxgam.results.drawing import (
    DOTS,
    draw_band,
    draw_curves,
    name_axes,
    panels,
    some_curves,
    some_rows,
)
from jaxgam.results.labels import positions
from jaxgam.results.residuals import working_weights

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SURFACE_GRID, LEVEL_GRID = 50, 60
MANY_LEVELS = 12  # with more, their curves are drawn together, without bands or names
MAP_RATIO = 4  # of the two ranges, up to which a surface is drawn to one scale
NEAR = 0.1  # of its ranges: how far from any row a surface is still drawn


def plot_terms(
    analysis: Analysis,
    terms: str | Sequence[str] | None,
    ax: AxesLike,
    level: float,
    simultaneous: bool,
    residuals: bool,
    rug: bool,
    surface: str,
) -> "Figure":
    check_choice(surface, ("contour", "perspective", "se"), "surface")
    model, variables = analysis.study.model, analysis.study.encoding.variables
    chosen = _chosen_terms(analysis, terms)
    shown = [[j] for j in chosen] if terms else _with_levels_together(analysis, chosen)
    figure, axes = panels(len(shown), ax)
    for (index, *others), panel in zip(shown, axes, strict=False):
        if others:
            _draw_many_terms(analysis, panel, [index, *others])
            continue
        term = model.terms[index]
        numbers = [key for key in term.inputs if not variables[key].categorical]
        if len(numbers) == 2:
            _draw_surface(analysis, panel, index, surface, rug and analysis.has_rows)
            continue
        if len(term.inputs) == 2 and any(_has_many_levels(analysis, key) for key in term.inputs):
            _draw_many_levels(analysis, panel, index)
            continue
        band = _band(analysis, index, level, simultaneous)
        name_axes(panel, variables[(numbers or term.inputs)[0]].label, term.label)
        if len(term.inputs) == 2:
            _draw_by_level(panel, band, number_first=numbers[0] == term.inputs[0])
            continue
        draw_band(panel, band)
        if numbers and analysis.has_rows:
            _draw_rows(analysis, panel, index, band, residuals, rug)
    return figure


def _chosen_terms(analysis: Analysis, terms: str | Sequence[str] | None) -> list[int]:
    model, variables = analysis.study.model, analysis.study.encoding.variables

    def drawable(index: int) -> bool:
        term = model.terms[index]
        kinds = sorted(variables[key].categorical for key in term.inputs)
        by_level = term.parametric or isinstance(term.basis, ByLevel)
        return len(kinds) == 1 or kinds == [False, by_level]

    every = list(filter(drawable, range(len(model.terms))))
    indices = positions(analysis.study, terms) if terms else every
    if not indices or not all(map(drawable, indices)):
        raise ValueError(
            "Only a term of one variable, of a number and a factor, or a smooth of two "
            "numbers can be drawn. For the rest, plot slices of fit.effect(label, at=...)."
        )
    return indices


def _has_many_levels(analysis: Analysis, key: str) -> bool:
    return len(analysis.study.encoding.variables[key].levels) > MANY_LEVELS


def _with_levels_together(analysis: Analysis, indices: list[int]) -> list[list[int]]:
    """The terms of each panel. The curves of a factor ``by`` with many levels share one."""
    terms, variables = analysis.study.model.terms, analysis.study.encoding.variables
    shown: dict[Any, list[int]] = {}
    for j in indices:
        term = terms[j]
        is_curve = len(term.inputs) == 1 and not variables[term.inputs[0]].categorical
        shares = is_curve and term.by and _has_many_levels(analysis, term.by)
        shown.setdefault(analysis.study.stem(term) if shares else j, []).append(j)
    return list(shown.values())


def _draw_many_terms(analysis: Analysis, ax: "Axes", indices: list[int]) -> None:
    curves, first = [], analysis.study.model.terms[indices[0]]
    for index in np.array(indices)[some_curves(len(indices))].tolist():
        x, shown = analysis.functionals.points(index)
        curves.append((shown, analysis.functionals.effect(index, x, analysis.estimate)))
    draw_curves(ax, curves, len(indices))
    variable = analysis.study.encoding.variables[first.inputs[0]]
    name_axes(ax, variable.label, analysis.study.stem(first))


def _draw_many_levels(analysis: Analysis, ax: "Axes", index: int) -> None:
    """A term of a number and a factor. Each level's curve spans its own rows, if they are kept."""
    term, table = analysis.study.model.terms[index], analysis.study.rows.table
    variables = [analysis.study.encoding.variables[key] for key in term.inputs]
    place = int(variables[0].categorical)  # of the number
    number, factor, curves = variables[place], variables[1 - place], []
    values, codes = table[term.inputs[place]], table[term.inputs[1 - place]]
    for level in some_curves(len(factor.levels)):
        own = values[codes == level] if len(values) else analysis.functionals.ranges[index][place]
        grid, same = np.linspace(own.min(), own.max(), LEVEL_GRID), np.full(LEVEL_GRID, level)
        x = [same, grid] if place else [grid, same]
        effect = analysis.functionals.effect(index, x, analysis.estimate)
        curves.append((number.decode(grid), effect))
    draw_curves(ax, curves, len(factor.levels))
    name_axes(ax, number.label, term.label)


def _band(analysis: Analysis, index: int, level: float, simultaneous: bool) -> Band:
    """A nonlinear smoother has no width, and is at every distinct x so that a jump stays sharp."""
    term = analysis.study.model.terms[index]
    if term.basis.linear:
        return intervals.effect(analysis, term.label, None, level, 0, simultaneous)
    x, shown = analysis.functionals.points(index)
    if analysis.has_rows:
        x = [np.unique(term.own_covariates(analysis.study.rows.table)[0])]
        shown = analysis.study.encoding.variables[term.inputs[0]].decode(x[0])
    curve = analysis.functionals.effect(index, x, analysis.estimate)
    return Band(shown, curve, 0 * curve, curve, curve)


def _draw_by_level(ax: "Axes", band: Band, number_first: bool) -> None:
    x, levels = band.x.T if number_first else band.x.T[::-1]
    drawn = len(ax.lines)
    for level in dict.fromkeys(levels):
        own = levels == level
        parts = (values[own] for values in (band.estimate, band.se, band.lower, band.upper))
        draw_band(ax, Band(np.array(list(x[own])), *parts), level)
    # Given by hand, since matplotlib would leave out a label that starts with "_".
    names = [str(level).replace("$", r"\$") for level in dict.fromkeys(levels)]
    ax.legend(ax.lines[drawn:], names, fontsize="small")


def _is_map(basis: Basis, ranges: np.ndarray) -> bool:
    """Whether two variables share their units: if the term says so, or their ranges suggest it."""
    isotropic = isinstance(basis, ThinPlate) and basis.spread[0] == basis.spread[1]
    return bool(isotropic or ranges.max() < MAP_RATIO * ranges.min())


def _draw_surface(analysis: Analysis, ax: Any, index: int, surface: str, rug: bool) -> None:
    term, study = analysis.study.model.terms[index], analysis.study
    low, high = analysis.functionals.ranges[index].T
    grid = np.stack(np.meshgrid(*np.linspace(low, high, SURFACE_GRID).T)).reshape(2, -1)
    if surface == "se":
        intervals.require_linear(term)
        values = np.linalg.norm(intervals.effect_factor(analysis, index, list(grid)), axis=1)
    else:
        values = analysis.functionals.effect(index, list(grid), analysis.estimate)
    rows = np.column_stack(term.own_covariates(study.rows.table))
    rows = rows[some_rows(len(rows))]
    if analysis.has_rows:
        gaps, _ = scipy.spatial.KDTree(rows / (high - low)).query(grid.T / (high - low))
        usual_gap = 1 / np.sqrt(len(np.unique(rows, axis=0)))
        values[gaps > max(NEAR, 1.5 * usual_gap)] = np.nan
    variables = [study.encoding.variables[key] for key in term.inputs]
    x, z, values = (part.reshape(SURFACE_GRID, -1) for part in (*grid, values))
    if surface == "perspective":
        if ax.name != "3d":
            figure, place = ax.figure, ax.get_subplotspec()
            ax.remove()
            ax = figure.add_subplot(place, projection="3d")
        ax.plot_surface(x, z, values, cmap="viridis", linewidth=0)
        ax.set_box_aspect(None, zoom=0.85)
    else:
        x, z, *shown = (variables[j % 2].decode(a) for j, a in enumerate([x, z, *rows.T]))
        filled = ax.contourf(x, z, values, 12, cmap="YlOrRd" if surface == "se" else None)
        ax.figure.colorbar(filled, ax=ax)
        if x.dtype.kind == z.dtype.kind == "f" and _is_map(term.basis, high - low):
            ax.set_aspect("equal")
        if rug:
            ax.scatter(*shown, **{**DOTS, "color": "k", "s": 2})
    name_axes(ax, *(variable.label for variable in variables))
    title = f"standard error of {term.label}" if surface == "se" else term.label
    ax.set_title(title, parse_math=False, fontsize="medium")


def _draw_rows(
    analysis: Analysis, ax: "Axes", index: int, band: Band, residuals: bool, rug: bool
) -> None:
    term, table = analysis.study.model.terms[index], analysis.study.rows.table
    scale = term.scale(table)
    rows = np.arange(analysis.solution.eta.shape[1]) if scale is None else np.flatnonzero(scale)
    rows = rows[some_rows(len(rows))]
    x = table[term.inputs[0]][rows]
    shown = analysis.study.encoding.variables[term.inputs[0]].decode(x)
    if residuals:
        weights = working_weights(analysis)[term.predictor]
        if analysis.study.family.takes_strata:  # an early event's own weight is next to nothing
            weights = np.full_like(weights, weights.mean())
        working = analysis.solution.score[term.predictor, rows] / weights[rows]
        partial = working / (1 if scale is None else scale[rows])
        partial += analysis.functionals.effect(index, [x], analysis.estimate)
        ax.scatter(shown, partial, zorder=0, **DOTS)
        # A few huge working residuals must not flatten the curve.
        low, high = np.quantile(partial, [0.03, 0.97])
        low, high = np.nanmin([low, *band.lower]), np.nanmax([high, *band.upper])
        if high > low:
            ax.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
    if rug:
        ax.plot(
            shown,
            np.full(len(x), 0.015),
            "|",
            color="k",
            alpha=0.25,
            transform=ax.get_xaxis_transform(),
        )
