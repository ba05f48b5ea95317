"""The plots of `Fit.check`."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from jaxgam.arguments import AxesLike
from jaxgam.errors import check_choice
from jaxgam.results import estimates, influence
from jaxgam.results.analysis import Analysis
from jaxgam.results.drawing import DOTS, name_axes, panels, some_rows
from jaxgam.results.residuals import residuals

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_LAGS = 30


def check(analysis: Analysis, type: str | None, ax: AxesLike) -> "Figure":
    family = analysis.study.family
    has_law = family.has_deviance or (family.is_users and family.has_cdf)
    type = type or ("quantile" if has_law and np.isfinite(analysis.loglik) else "deviance")
    check_choice(type, ("deviance", "pearson", "quantile"), "type")
    values, eta, leverage = (
        np.reshape(column, (len(column), -1))[analysis.study.live, 0]
        for column in (
            residuals(analysis, type),
            estimates.eta(analysis),
            influence.leverage(analysis),
        )
    )
    figure, axes = panels(4, ax)
    rows, name = some_rows(len(values)), f"{type} residual"
    normal = special.ndtri((np.arange(len(rows)) + 0.5) / len(rows))
    axes[0].scatter(normal, np.sort(values[rows]), s=5)
    axes[0].plot(normal, values.mean() + values.std() * normal, color="0.4", lw=1)
    name_axes(axes[0], "normal quantile", name)
    axes[1].scatter(eta[rows], values[rows], **DOTS)
    name_axes(axes[1], "linear predictor", name)
    _draw_autocorrelation(analysis, axes[2], values, type)
    axes[3].scatter(leverage[rows], values[rows], **DOTS)
    name_axes(axes[3], "leverage", name)
    return figure


def autocorrelation(values: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At lags from 1, and the pairs behind each. ``start`` is where each row's series starts."""
    values, place = values - values.mean(), np.arange(len(values)) - start
    lags = range(1, min(MOST_LAGS, max(place.max() // 2, 1)) + 1)
    pairs = np.array([np.sum(place >= lag) for lag in lags])
    products = np.array([(values * (place >= lag))[lag:] @ values[:-lag] for lag in lags])
    return products / np.maximum(pairs, 1) / (np.mean(values**2) or 1), np.maximum(pairs, 1)


def _draw_autocorrelation(analysis: Analysis, ax: "Axes", values: np.ndarray, type: str) -> None:
    """Along the series of ``ar1``, or else the table, with the limits of independent noise."""
    study = analysis.study
    series = study.series(len(values))
    order, start = (series.order, series.start) if series else (slice(None), np.zeros(1, int))
    found, pairs = autocorrelation(values[order], np.asarray(start))
    lags, limit = 1 + np.arange(len(found)), special.ndtri(0.975) / np.sqrt(pairs)
    ax.fill_between(lags, -limit, limit, color="0.85", lw=0)
    ax.vlines(lags, 0, found)
    ax.plot(lags, found, "o", markersize=3, label=f"{type} residuals")
    if series and type != "pearson":
        raw = residuals(analysis, "pearson")[study.live][order]
        ax.plot(
            lags, autocorrelation(raw, np.asarray(start))[0], color="0.4", lw=1, label="before ar1"
        )
        ax.legend(fontsize="small", frameon=False)
    name_axes(ax, "lag, in rows of " + ("a series" if series else "the table"), "autocorrelation")
