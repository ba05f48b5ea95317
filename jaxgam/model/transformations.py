"""ACE and AVAS: an additive model for an estimated transformation of the response."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import integrate

from jaxgam.errors import check_count, warn
from jaxgam.families.base import Family
from jaxgam.families.exponential import Gaussian
from jaxgam.formula.frames import Frame, read_column
from jaxgam.formula.names import unescape
from jaxgam.formula.parse import parse, sides
from jaxgam.formula.reading import read_study
from jaxgam.formula.study import Study
from jaxgam.formula.terms import ROWS, read_call
from jaxgam.linalg.blas import one_blas_thread
from jaxgam.model.estimate import Options, estimate, run_all
from jaxgam.model.fit import Fit
from jaxgam.model.gam import callers_variables, fit_study
from jaxgam.model.plots import name_axes, panels
from jaxgam.model.saving import Saved, savable

# In standard deviations of the transformed response. Each round of AVAS builds on the noise
# of the last one's variance function, so it stops as soon as its changes are small.
ACE_TOLERANCE, AVAS_TOLERANCE = 1e-3, 0.02
PATIENCE = 5  # rounds without a smaller change, after which adaptive smoothers only jitter
JITTER = 0.02
_ACEPACK = {"supsmu": {"bass": 5}}


@savable
@dataclass(frozen=True, eq=False, repr=False)
class Transformed(Saved):
    """The result of `ace` and `avas`.

    ``fit`` is the additive fit to the transformed response, which its bands take as known.
    """

    fit: Fit
    converged: bool
    n_iter: int
    _response: Study  # whose one variable is the response

    def __repr__(self) -> str:
        return f"<Transformed {self.fit._study.formulas[0]}: R² {self.r_squared:.4f}>"

    @property
    def transformed(self) -> np.ndarray:
        """Each row's transformed response, with mean 0 and variance 1; NaN at weight 0."""
        return self.fit._study.in_place(self.fit._study.rows.y.copy(), np.nan)

    @property
    def r_squared(self) -> float:
        """The share of the transformed response's variance that the terms explain."""
        return float(1 - self.fit.deviance / self.fit._study.rows.weights.sum())

    @property
    def _curve(self) -> tuple[Any, np.ndarray, np.ndarray]:
        (key,) = self._response.model.terms[-1].inputs
        y, first = np.unique(self._response.rows.table[key], return_index=True)
        return self._response.encoding.variables[key], y, self.fit._study.rows.y[first]

    def transform(self, y: Any) -> np.ndarray:
        """The transformation at other values of the response; it is level beyond the data."""
        variable, known, values = self._curve
        return np.interp(variable.encode(read_column(np.atleast_1d(y), "y")), known, values)

    def predict(self, new: Any) -> np.ndarray:
        """The response whose transformation is the fitted value: a median, not a mean."""
        variable, known, values = self._curve
        rising = np.maximum.accumulate(values)
        if variable.categorical or np.max(rising - values) > 0.25:
            raise ValueError("The transformation has no inverse. Use .fit.predict, or avas.")
        return np.interp(self.fit.predict(new), rising, known)

    def plot(self, *, ax: Any = None) -> Any:
        """The response's transformation, then each term's; returns the Figure."""
        figure, axes = panels(1 + len(self.fit.terms), ax)
        variable, known, values = self._curve
        axes[0].plot(variable.decode(known), values, "o" if variable.categorical else "-")
        name_axes(axes[0], variable.label, f"transformed {variable.label}")
        self.fit.plot(ax=axes[1:])
        return figure


def _standardised(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    values = values - np.average(values, weights=weights)
    spread = np.sqrt(np.average(values**2, weights=weights))
    if not spread > 0:
        raise ValueError("The response, or all that the terms predict of it, is constant.")
    return values / spread


@one_blas_thread()
def _alternate(
    improve: Callable[[Study, Study, np.ndarray], np.ndarray],
    tolerance: float,
    formula: str,
    data: Any,
    weights: Any,
    missing: str,
    max_iter: int,
    context: Mapping[str, Any],
) -> Transformed:
    """Fit the terms and improve the transformation in turn, until it stops changing."""
    frame = Frame(data)
    left = parse(formula, frame.names).response
    if left is None:
        raise ValueError(f"The formula {formula!r} has no response. Write it as 'y ~ ...'.")
    call = read_call(left, context)
    source, right = call.needs[0][0], sides(formula)[1]
    # A user's family takes any response, categories included.
    whole = f"{unescape(source)} ~ {right}"
    study = read_study(
        whole, frame, Family(abs), context, weights, None, missing, defaults=_ACEPACK
    )
    plain = call.function is None and not study.family.levels
    kept = np.zeros(len(frame))
    kept[np.flatnonzero(study.complete)[study.live]] = study.rows.weights
    inverse = f"~ s({left})" if plain else f"~ {left}"
    response = read_study(
        unescape(inverse), frame, Gaussian(), context, kept, None, missing, False, defaults=_ACEPACK
    )
    study = replace(study, family=Gaussian(), formulas=(formula,))

    theta, least, since = _standardised(study.rows.y, study.rows.weights), np.inf, 0
    converged, n_iter = False, 0
    while not converged and n_iter < check_count(max_iter, "max_iter"):
        study, n_iter = study.with_response(theta), n_iter + 1
        theta = improve(study, response, run_all(study, Options()).eta[0])
        theta = _standardised(theta, study.rows.weights)
        change = np.sqrt(np.average((theta - study.rows.y) ** 2, weights=study.rows.weights))
        least, since = (change, 0) if change < least else (least, since + 1)
        converged = bool(change < tolerance or (since >= PATIENCE and change < JITTER))
    if not converged:
        warn(f"The transformation still changed by {change:.2g} in round {n_iter}. Raise max_iter.")
    return Transformed(
        fit_study(study.with_response(theta), Options()), converged, n_iter, response
    )


def ace(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    missing: str = "raise",
    max_iter: int = 100,
    context: Mapping[str, Any] | None = None,
) -> Transformed:
    """Alternating conditional expectations (Breiman and Friedman 1985).

    It finds the transformation of the response that an additive model explains best. The
    left side names its smoother, as in ``"supsmu(y) ~ supsmu(a) + supsmu(b)"``. A bare
    number gets ``s(y)``, and a factor a score for each level. Here ``supsmu`` has ``bass=5``
    by default, as in R's acepack. The rest is as in `gam`.
    """

    def improve(study: Study, response: Study, eta: np.ndarray) -> np.ndarray:
        return estimate(response.with_response(eta), Options())[1].eta[0]

    context = callers_variables(context)
    return _alternate(improve, ACE_TOLERANCE, formula, data, weights, missing, max_iter, context)


def avas(
    formula: str,
    data: Any,
    *,
    span: float = 0.7,
    weights: Any = None,
    missing: str = "raise",
    max_iter: int = 100,
    context: Mapping[str, Any] | None = None,
) -> Transformed:
    """Additivity and variance stabilisation (Tibshirani 1988), first called RACE.

    It finds an increasing transformation of the response whose residuals have a constant
    variance. Their log size is smoothed by running lines of this ``span``.
    """

    def improve(study: Study, response: Study, eta: np.ndarray) -> np.ndarray:
        _, theta, prior = study.rows
        term = response.model.terms[-1]
        if response.encoding.variables[term.inputs[0]].categorical:
            raise ValueError("AVAS needs a numeric response. For categories, use ace.")
        frame = Frame({"x": eta, "y": np.log(np.abs(theta - eta) * np.sqrt(prior) + 1e-10)})
        sizes = read_study("y ~ running_line(x, span=span)", frame, Gaussian(), {"span": span})
        # The new transformation's slope is 1 over the residuals' spread.
        grid = np.unique(theta)
        table = {"x": grid, ROWS: 0 * grid}
        slope = np.exp(-sizes.model.evaluate(table, run_all(sizes, Options()).coef)[0])
        return np.interp(theta, grid, integrate.cumulative_trapezoid(slope, grid, initial=0))

    context = callers_variables(context)
    return _alternate(improve, AVAS_TOLERANCE, formula, data, weights, missing, max_iter, context)
