"""Panels, axes and bands, for every plot. matplotlib is imported on first use."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgam.results.band import Band

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_NAMED_LEVELS = 30  # with more, they are sorted and drawn without their names
MAX_POINTS, MAX_CURVES, MAX_BARS = 3000, 150, 300
DOTS: dict[str, Any] = {"s": 5, "color": "0.55", "alpha": 0.4, "linewidths": 0, "rasterized": True}


def panels(count: int, ax: Any = None) -> tuple["Figure", list["Axes"]]:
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


def some_rows(count: int) -> np.ndarray:
    """At most `MAX_POINTS` rows, the same each time."""
    return np.random.default_rng(0).choice(count, min(count, MAX_POINTS), replace=False)


def some_curves(count: int) -> np.ndarray:
    return np.sort(some_rows(count)[:MAX_CURVES])


def draw_curves(ax: "Axes", curves: list[tuple[np.ndarray, np.ndarray]], levels: int) -> None:
    """Those of `some_curves` among so many levels, fainter the more they are."""
    for x, values in curves:
        ax.plot(x, values, color="C0", lw=0.7, alpha=min(0.8, 3.5 / np.sqrt(len(curves))))
    shown = f"{len(curves)} of " * (len(curves) < levels)
    ax.set_title(f"{shown}{levels:,} levels", fontsize="medium")


def name_axes(ax: "Axes", x: str, y: str) -> None:
    """Labels are the user's text, so a ``$`` must not start mathematics."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)


def draw_band(ax: "Axes", band: Band, label: str | None = None) -> None:
    """A curve with its band, or a point and a bar for each level."""
    if band.x.dtype.kind != "U":
        (line,) = ax.plot(band.x, band.estimate, label=label)
        ax.fill_between(band.x, band.lower, band.upper, color=line.get_color(), alpha=0.25, lw=0)
        if band.x.dtype.kind == "M":
            ax.tick_params(axis="x", labelrotation=30)
        return
    if len(band.x) <= MAX_NAMED_LEVELS:
        places = np.arange(len(band.x))
        ax.vlines(places, band.lower, band.upper)
        ax.plot(places, band.estimate, "o", markersize=5)
        ax.set_xticks(places, band.x, parse_math=False, rotation=30, ha="right")
        return
    ranks = np.linspace(0, len(band.x) - 1, min(len(band.x), MAX_BARS)).round().astype(int)
    order = np.argsort(band.estimate)[ranks]
    ax.vlines(
        ranks, band.lower[order], band.upper[order], alpha=0.25, lw=min(1.5, 150 / len(ranks))
    )
    ax.plot(ranks, band.estimate[order], "o", markersize=2)
    ax.set_title(f"{len(band.x):,} levels, in order of their effects", fontsize="medium")
