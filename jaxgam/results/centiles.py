"""The plot of a response's quantiles along one variable."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxgam.arguments import AxesLike
from jaxgam.errors import check_choice
from jaxgam.families.exponential import Binomial
from jaxgam.families.resistant import base_of
from jaxgam.formula.frames import read_column
from jaxgam.formula.study import ARRAY_OFFSET, Study
from jaxgam.formula.terms import ROWS
from jaxgam.formula.variables import Table
from jaxgam.results import quantiles, weights
from jaxgam.results.analysis import Analysis
from jaxgam.results.drawing import DOTS, name_axes, panels, some_rows
from jaxgam.results.intervals import WEIGHTS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

POINTS = 120
SIZE = 6.4, 4.6  # inches
LABEL_GAP = 0.04  # of the height


def plot_quantiles(
    analysis: Analysis,
    along: str | None,
    q: ArrayLike,
    at: Mapping[str, Any],
    level: float | None,
    ax: AxesLike,
) -> "Figure":
    study, levels = analysis.study, np.sort(np.atleast_1d(quantiles.checked_levels(q)))
    key = _chosen_key(analysis, along)
    table, shown_rows = _slice(analysis, key, at)
    weight = _typical_weight(study, shown_rows)
    table[WEIGHTS] = np.full(POINTS, weight)
    estimate, _, lower, upper = quantiles.at_rows(analysis, table, levels, level or 0.95)
    variable = study.encoding.variables[key]
    x = variable.decode(table[key])
    figure, (panel, *_) = panels(1, ax)
    if ax is None:
        figure.set_size_inches(SIZE)
    if study.rows.y.ndim == 1:
        rows = shown_rows[some_rows(len(shown_rows))]
        panel.scatter(variable.decode(study.rows.table[key][rows]), study.rows.y[rows], **DOTS)
    for j, one in enumerate(levels):
        panel.plot(x, estimate[:, j], color="C0", lw=2 if one == 0.5 else 1)
        if level is not None:
            panel.fill_between(x, lower[:, j], upper[:, j], color="C0", alpha=0.15, lw=0)
    if weight != 1:
        is_binomial = isinstance(base_of(study.family), Binomial)
        title = f"for {weight:,.0f} trials" if is_binomial else f"for a weight of {weight:.3g}"
        panel.set_title(title, fontsize="medium")
    _name_curves(panel, levels, estimate[-1])
    name_axes(panel, variable.label, study.response)
    return figure


def _typical_weight(study: Study, rows: np.ndarray) -> float:
    """The median weight of the responses that are drawn; 1 if weights only count rows."""
    if weights.repeat_rows(study) or not len(rows):
        return 1.0
    return float(np.quantile(weights.of_distributions(study)[rows], 0.5, method="lower"))


def _name_curves(ax: "Axes", levels: np.ndarray, ends: np.ndarray) -> None:
    """Each level beside the end of its curve, moved up if need be to clear the one below."""
    (low, high), height = ax.get_ylim(), -np.inf
    for level, end in zip(levels, ends, strict=True):
        if not np.isfinite(end):
            continue
        height = max((end - low) / (high - low), height + LABEL_GAP)
        ax.text(
            0.965, height, f"{100 * level:g}%", transform=ax.transAxes, size="small", va="center"
        )


def _chosen_key(analysis: Analysis, along: str | None) -> str:
    """By default, the first smooth's variable, or else the first number."""
    variables = analysis.study.encoding.variables
    terms = sorted(analysis.study.model.terms, key=lambda term: term.parametric)
    keys = [key for term in terms for key in term.inputs if not variables[key].categorical]
    if not keys:
        raise ValueError("The model has no numeric variable to draw along. Use fit.quantile.")
    labels = {variables[key].label: key for key in keys}
    if along is not None:
        check_choice(along, labels, "variable")
    return keys[0] if along is None else labels[along]


def _slice(analysis: Analysis, key: str, at: Mapping[str, Any]) -> tuple[Table, np.ndarray]:
    """Rows that run along one variable, and which fitted rows share their factors' levels."""
    fitted, variables = analysis.study.rows.table, analysis.study.encoding.variables
    for name in at:
        check_choice(name, [variables[one].label for one in fitted if one in variables], "variable")
    x, first = np.unique(fitted[key], return_index=True)
    grid, shown = np.linspace(x[0], x[-1], POINTS), np.ones(len(fitted[key]), bool)
    table = {key: grid, ROWS: np.zeros(POINTS)}
    for other in fitted.keys() - table.keys():
        values, variable = fitted[other], variables.get(other)
        is_factor = variable is not None and variable.categorical
        if variable is not None and variable.label in at:
            value = variable.encode(read_column([at[variable.label]], variable.label))[0]
        elif not other.startswith(ARRAY_OFFSET) and _follows(analysis, other, key):
            own = values[first]
            table[other] = own[np.searchsorted(x, grid)] if is_factor else np.interp(grid, x, own)
            continue
        else:
            value = np.argmax(np.bincount(values.astype(int))) if is_factor else np.median(values)
        table[other] = np.full(POINTS, value, float)
        if variable is not None and variable.kind == "factor":
            shown &= values == value
    return table, np.flatnonzero(shown)


def _follows(analysis: Analysis, other: str, key: str) -> bool:
    """Whether a variable is made from the same columns as another, as log(age) is with age."""
    encoding = analysis.study.encoding
    return encoding.columns_of(other) == encoding.columns_of(key)
