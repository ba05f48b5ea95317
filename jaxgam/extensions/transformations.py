"""ACE and AVAS: an additive model for an estimated transformation of the response."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from jaxgam.arguments import AxesLike, ColumnLike, TableLike
from jaxgam.errors import warn
from jaxgam.estimation.estimate import estimate
from jaxgam.estimation.plans import Options
from jaxgam.estimation.stages import run_all
from jaxgam.extensions.alternation import alternate, moments
from jaxgam.families.base import Family
from jaxgam.families.exponential import Gaussian
from jaxgam.fit import Fit
from jaxgam.formula.calls import read_call
from jaxgam.formula.facts import Facts
from jaxgam.formula.frames import Frame, read_column
from jaxgam.formula.names import unescape
from jaxgam.formula.parse import parse, sides
from jaxgam.formula.reading import callers_variables, read_study
from jaxgam.formula.study import Study
from jaxgam.formula.terms import ROWS
from jaxgam.results.analysis import Analysis
from jaxgam.results.drawing import name_axes, panels
from jaxgam.runtime.threads import one_blas_thread
from jaxgam.storage.files import Saved
from jaxgam.storage.schema import stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# In standard deviations of the transformed response. Each round of AVAS builds on the noise
# of the last one's variance function, so it stops as soon as its changes are small.
ACE_TOLERANCE, AVAS_TOLERANCE = 1e-3, 0.02
JITTER = 0.02  # adaptive smoothers may never get below this
_ACEPACK = {"supsmu": {"bass": 5}}


@stored("transformed_model")
@dataclass(frozen=True, eq=False, repr=False)
class Transformed(Saved):
    """The result of `ace` and `avas`.

    ``fit`` is the additive fit to the transformed response, which its bands take as known.
    """

    _analysis: Analysis
    converged: bool
    n_iter: int
    _response: Study  # whose one variable is the response

    @cached_property
    def fit(self) -> Fit:
        """The additive fit to the transformed response."""
        return Fit(self._analysis)

    def __repr__(self) -> str:
        return f"<Transformed {self._analysis.study.formulas[0]}: R² {self.r_squared:.4f}>"

    @property
    def transformed(self) -> np.ndarray:
        """Each row's transformed response, with mean 0 and variance 1; NaN at weight 0."""
        return self._analysis.study.in_place(self._analysis.study.rows.y.copy(), np.nan)

    @property
    def r_squared(self) -> float:
        """The share of the transformed response's variance that the terms explain."""
        return float(1 - self.fit.deviance / self._analysis.study.rows.weights.sum())

    @property
    def _curve(self) -> tuple[Any, np.ndarray, np.ndarray]:
        (key,) = self._response.model.terms[-1].inputs
        y, first = np.unique(self._response.rows.table[key], return_index=True)
        return self._response.encoding.variables[key], y, self._analysis.study.rows.y[first]

    def transform(self, y: Any) -> np.ndarray:
        """The transformation at other values of the response; it is level beyond the data."""
        variable, known, values = self._curve
        return np.interp(variable.encode(read_column(np.atleast_1d(y), "y")), known, values)

    def predict(self, new: TableLike) -> np.ndarray:
        """The response whose transformation is the fitted value: a median, not a mean."""
        variable, known, values = self._curve
        rising = np.maximum.accumulate(values)
        if variable.categorical or np.max(rising - values) > 0.25:
            raise ValueError("The transformation has no inverse. Use .fit.predict, or avas.")
        return np.interp(self.fit.predict(new), rising, known)

    def plot(self, *, ax: AxesLike = None) -> "Figure":
        """The response's transformation, then each term's; returns the Figure."""
        figure, axes = panels(1 + len(self.fit.terms), ax)
        variable, known, values = self._curve
        axes[0].plot(variable.decode(known), values, "o" if variable.categorical else "-")
        name_axes(axes[0], variable.label, f"transformed {variable.label}")
        self.fit.plot(ax=axes[1:])
        return figure


def _standardised(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    problem = "The response, or all that the terms predict of it, is constant."
    mean, spread = moments(values, weights, problem)
    return (values - mean) / spread


def _read(
    formula: str,
    data: TableLike,
    weights: ColumnLike | None,
    missing: str,
    context: Mapping[str, Any],
) -> tuple[Study, Study]:
    """The study of the terms, and the one whose only variable is the response."""
    frame = Frame(data)
    left = parse(formula, frame.names).response
    if left is None:
        raise ValueError(f"The formula {formula!r} has no response. Write it as 'y ~ ...'.")
    call = read_call(left, Facts(frame, context))[0]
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
    return replace(study, family=Gaussian(), formulas=(formula,)), response


def _transformed(
    transform: Callable[[Study, Study, np.ndarray], np.ndarray],
    study: Study,
    response: Study,
    tolerance: float,
    max_iter: int,
) -> Transformed:
    """Fit the terms and ``transform`` the response in turn, until it stops changing."""
    weights = study.rows.weights

    def improve(old: np.ndarray) -> tuple[np.ndarray, float]:
        current = study.with_response(old)
        eta = run_all(current, Options()).eta[0]
        new = _standardised(transform(current, response, eta), weights)
        return new, float(np.sqrt(np.average((new - old) ** 2, weights=weights)))

    start = _standardised(study.rows.y, weights)
    theta, converged, n_iter, change = alternate(improve, start, tolerance, max_iter, JITTER)
    if not converged:
        warn(f"The transformation still changed by {change:.2g} in round {n_iter}. Raise max_iter.")
    analysis = Analysis.of(study.with_response(theta), Options())
    return Transformed(analysis, converged, n_iter, response)


def ace(
    formula: str,
    data: TableLike,
    *,
    weights: ColumnLike | None = None,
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

    def transform(study: Study, response: Study, eta: np.ndarray) -> np.ndarray:
        return estimate(response.with_response(eta), Options())[1].eta[0]

    context = callers_variables(context)
    with one_blas_thread():
        study, response = _read(formula, data, weights, missing, context)
        return _transformed(transform, study, response, ACE_TOLERANCE, max_iter)


def avas(
    formula: str,
    data: TableLike,
    *,
    span: float = 0.7,
    weights: ColumnLike | None = None,
    missing: str = "raise",
    max_iter: int = 100,
    context: Mapping[str, Any] | None = None,
) -> Transformed:
    """Additivity and variance stabilisation (Tibshirani 1988), first called RACE.

    It finds an increasing transformation of the response whose residuals have a constant
    variance. Their log size is smoothed by running lines of this ``span``.
    """

    def transform(study: Study, response: Study, eta: np.ndarray) -> np.ndarray:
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
        return np.interp(theta, grid, scipy.integrate.cumulative_trapezoid(slope, grid, initial=0))

    context = callers_variables(context)
    with one_blas_thread():
        study, response = _read(formula, data, weights, missing, context)
        return _transformed(transform, study, response, AVAS_TOLERANCE, max_iter)
