"""Plots of a fit's terms and of its residuals. matplotlib is imported on first use."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import spatial, special

from jaxgam.bases.base import Basis
from jaxgam.bases.surfaces import ThinPlate
from jaxgam.errors import check_choice
from jaxgam.inference.band import Band
from jaxgam.model.diagnostics import Diagnosed

MAX_POINTS = 3000
SURFACE_GRID = 50
MAP_RATIO = 4  # of the two ranges, up to which a surface is drawn to one scale
_DOTS: dict[str, Any] = {"s": 5, "color": "0.55", "alpha": 0.4, "linewidths": 0, "rasterized": True}


def panels(count: int, ax: Any = None) -> tuple[Any, list[Any]]:
    """A figure and ``count`` axes: the user's, or a new grid."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) < count:
            raise ValueError(
                f"{count} panels need {count} axes, not {len(axes)}. Choose with terms=."
            )
        return axes[0].figure, axes
    from matplotlib import pyplot

    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    rows, size = math.ceil(count / columns), 3.6 if count <= 9 else 2.5
    figure = pyplot.figure(figsize=(size * columns, 0.85 * size * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def name_axes(ax: Any, x: str, y: str) -> None:
    """Labels are the user's text, so a ``$`` must not start mathematics."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)


def draw_band(ax: Any, band: Any, label: str | None = None) -> None:
    """A curve with its band, or a point and a bar for each level."""
    if band.x.dtype.kind != "U":
        (line,) = ax.plot(band.x, band.estimate, label=label)
        ax.fill_between(band.x, band.lower, band.upper, color=line.get_color(), alpha=0.25, lw=0)
        if band.x.dtype.kind == "M":
            ax.tick_params(axis="x", labelrotation=30)
        return
    many = len(band.x) > 30
    order, places = np.argsort(band.estimate) if many else slice(None), np.arange(len(band.x))
    ax.vlines(places, band.lower[order], band.upper[order], alpha=0.2 if many else 1)
    ax.plot(places, band.estimate[order], "o", markersize=2 if many else 5)
    if not many:
        ax.set_xticks(places, band.x, parse_math=False, rotation=30, ha="right")


def _some(count: int) -> np.ndarray:
    """At most `MAX_POINTS` rows, the same each time."""
    return np.random.default_rng(0).choice(count, min(count, MAX_POINTS), replace=False)


def _is_map(basis: Basis, ranges: np.ndarray) -> bool:
    """Whether two variables share their units: if the term says so, or their ranges suggest it."""
    isotropic = isinstance(basis, ThinPlate) and basis.spread[0] == basis.spread[1]
    return bool(isotropic or ranges.max() < MAP_RATIO * ranges.min())


class Plotted(Diagnosed):
    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        ax: Any = None,
        level: float = 0.95,
        simultaneous: bool = False,
        residuals: bool = True,
        rug: bool = True,
        surface: str = "contour",
    ) -> Any:
        """Each term with its band, partial residuals and a rug; returns the Figure.

        By default these are all the terms of one variable, those of a number and a factor,
        and smooths of two numbers.
        A ``surface`` is drawn near the data only: as a ``"contour"`` map, in ``"perspective"``,
        or as a map of its standard error, ``"se"``. A nonlinear smoother has no band here.
        At most 3,000 rows are drawn.
        """
        check_choice(surface, ("contour", "perspective", "se"), "surface")
        model, variables = self._study.model, self._study.encoding.variables

        def drawable(label: str) -> bool:
            term = model.terms[model.find(label)]
            kinds = sorted(variables[key].categorical for key in term.inputs)
            return len(kinds) == 1 or kinds == [False, term.parametric]

        labels = [terms] if isinstance(terms, str) else list(terms or filter(drawable, self.terms))
        if not labels or not all(map(drawable, labels)):
            raise ValueError(
                "Only a term of one variable, of a number and a factor, or a smooth of two "
                "numbers can be drawn. For the rest, plot slices of fit.effect(label, at=...)."
            )
        figure, axes = panels(len(labels), ax)
        for label, one in zip(labels, axes, strict=False):
            term = model.terms[model.find(label)]
            if len(term.inputs) == 2 and not any(variables[key].categorical for key in term.inputs):
                self._draw_surface(one, model.find(label), surface, rug)
                continue
            if term.basis.linear:
                band = self.effect(label, level=level, simultaneous=simultaneous)
            else:  # at every distinct x, so that a jump stays sharp
                x = [np.unique(term.own_covariates(self._study.rows.table)[0])]
                curve = self._functionals.effect(model.find(label), x, self._estimate)
                band = Band(variables[term.inputs[0]].decode(x[0]), curve, 0 * curve, curve, curve)
            along = min(term.inputs, key=lambda key: variables[key].categorical)
            name_axes(one, variables[along].label, term.label)
            if len(term.inputs) == 1:
                draw_band(one, band)
                if not variables[along].categorical:
                    self._draw_rows(one, model.find(label), band, residuals, rug)
                continue
            x, groups = band.x.T if along == term.inputs[0] else band.x.T[::-1]
            drawn = len(one.lines)
            for group in dict.fromkeys(groups):
                parts = (values[groups == group] for values in list(vars(band).values())[1:])
                draw_band(one, Band(np.array(list(x[groups == group])), *parts), group)
            # Given by hand, since matplotlib would leave out a label that starts with "_".
            names = [str(group).replace("$", r"\$") for group in dict.fromkeys(groups)]
            one.legend(one.lines[drawn:], names, fontsize="small")
        return figure

    def _draw_surface(self, ax: Any, index: int, surface: str, rug: bool) -> None:
        term, study = self._study.model.terms[index], self._study
        rows = np.column_stack(term.own_covariates(study.rows.table))
        low, high = rows.min(axis=0), rows.max(axis=0)
        grid = np.stack(np.meshgrid(*np.linspace(low, high, SURFACE_GRID).T)).reshape(2, -1)
        if surface == "se":
            self._require_linear(term.label)
            whole = self._posterior
            errors = whole.functionals.effect(index, list(grid), whole.term_factor(index))
            values = np.linalg.norm(errors, axis=1)
        else:
            values = self._functionals.effect(index, list(grid), self._estimate)
        rows = rows[_some(len(rows))]
        gaps, _ = spatial.KDTree(rows / (high - low)).query(grid.T / (high - low))
        values[gaps > max(0.1, 1.5 / np.sqrt(len(np.unique(rows, axis=0))))] = np.nan
        variables = [study.encoding.variables[key] for key in term.inputs]
        x, z, values = (one.reshape(SURFACE_GRID, -1) for one in (*grid, values))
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
                ax.scatter(*shown, **{**_DOTS, "color": "k", "s": 2})
        name_axes(ax, *(one.label for one in variables))
        title = f"standard error of {term.label}" if surface == "se" else term.label
        ax.set_title(title, parse_math=False, fontsize="medium")

    def _draw_rows(self, ax: Any, index: int, band: Any, residuals: bool, rug: bool) -> None:
        term, table = self._study.model.terms[index], self._study.rows.table
        scale = term.scale(table)
        rows = np.arange(self._solution.eta.shape[1]) if scale is None else np.flatnonzero(scale)
        rows = rows[_some(len(rows))]
        x = table[term.inputs[0]][rows]
        shown = self._study.encoding.variables[term.inputs[0]].decode(x)
        if residuals:
            working = (
                self._solution.score[term.predictor, rows]
                / self._working_weights[term.predictor, rows]
            )
            partial = working / (1 if scale is None else scale[rows])
            partial += self._functionals.effect(index, [x], self._estimate)
            ax.scatter(shown, partial, zorder=0, **_DOTS)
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

    def check(self, type: str | None = None, *, ax: Any = None) -> Any:
        """Four plots of the residuals; returns the Figure.

        By default they are quantile residuals where the family has a distribution.
        """
        family = self._study.family
        type = type or (
            "quantile" if family.has_deviance and np.isfinite(self.loglik) else "deviance"
        )
        check_choice(type, ("deviance", "pearson", "quantile"), "type")
        values, eta, leverage = (
            np.reshape(one, (len(one), -1))[self._study.live, 0]
            for one in (self.residuals(type), self.eta, self.leverage)
        )
        figure, axes = panels(4, ax)
        rows, name = _some(len(values)), f"{type} residual"
        normal = special.ndtri((np.arange(len(rows)) + 0.5) / len(rows))
        axes[0].scatter(normal, np.sort(values[rows]), s=5)
        axes[0].plot(normal, values.mean() + values.std() * normal, color="0.4", lw=1)
        axes[1].scatter(eta[rows], values[rows], **_DOTS)
        axes[2].hist(values, bins=40)
        axes[3].scatter(leverage[rows], values[rows], **_DOTS)
        names = (
            ("normal quantile", name),
            ("linear predictor", name),
            (name, "rows"),
            ("leverage", name),
        )
        for one, (x, y) in zip(axes, names, strict=False):
            name_axes(one, x, y)
        return figure
