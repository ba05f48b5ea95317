"""Local likelihood (Tibshirani and Hastie 1987): a weighted polynomial fit at each target."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import special

from jaxgam.arguments import AxesLike, ColumnLike, TableLike
from jaxgam.bases.surfaces import robust_spread
from jaxgam.errors import check_choice, check_level
from jaxgam.estimation import distribution
from jaxgam.estimation.members import fit_members, report_failures
from jaxgam.estimation.plans import Options
from jaxgam.families.base import Family, by_row
from jaxgam.families.names import FamilyLike, as_family
from jaxgam.fitting.batch import Members
from jaxgam.fitting.state import solved
from jaxgam.formula.expressions import unescape
from jaxgam.formula.frames import Frame, read_column
from jaxgam.formula.likelihood import with_checked_family
from jaxgam.formula.parse import parse
from jaxgam.formula.reading import callers_variables, read_study
from jaxgam.formula.study import Study
from jaxgam.formula.terms import ROWS
from jaxgam.formula.variables import Variable
from jaxgam.results.band import Band
from jaxgam.results.drawing import name_axes, panels
from jaxgam.runtime.threads import one_blas_thread
from jaxgam.storage.files import Saved
from jaxgam.storage.schema import stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KERNELS = {
    "tricube": lambda u: np.maximum(1 - u**3, 0) ** 3,
    "epanechnikov": lambda u: np.maximum(1 - u**2, 0),
    "window": lambda u: 1.0 * (u <= 1),
    "gaussian": lambda u: np.exp(-(u**2) / 2),
}


@stored("neighbourhoods")
@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """The kernel weight of each row at each target."""

    rows: np.ndarray  # (n, variables), in the units of the distance
    targets: np.ndarray
    kernel: str
    span: float | None
    bandwidth: float | None

    def __call__(self, indices: np.ndarray | list[int]) -> np.ndarray:
        distance = np.linalg.norm(self.rows - self.targets[indices, None], axis=-1)
        width: Any = self.bandwidth
        if self.span is not None:
            rank = int(np.clip(self.span * len(self.rows) + 1e-5, 1, len(self.rows))) - 1
            width = np.partition(distance, rank)[:, rank, None] * max(self.span, 1) ** 0.5
            # Where ties fill the window, it grows to hold them.
            width = np.maximum(width, 1.001 * distance.min(axis=1, keepdims=True) + 1e-12)
        return KERNELS[self.kernel](distance / width)


@stored("local_likelihood")
@dataclass(frozen=True, eq=False, repr=False)
class LocalFit(Saved):
    """The result of `local_likelihood`. Arrays have an entry for each target; NaN if it failed."""

    x: np.ndarray
    _study: Study
    _members: Members
    _near: Neighbourhoods
    _at: dict[str, np.ndarray]

    def __repr__(self) -> str:
        return f"<LocalFit at {len(self.x)} points, {self.converged.sum()} converged>"

    @property
    def converged(self) -> np.ndarray:
        """Whether each target's fit converged."""
        return solved(self._members.status)

    def weights(self, index: int) -> np.ndarray:
        """The kernel weight of each row at one target."""
        return self._study.in_place(self._near([index])[0], 0)

    def _own(self, derivative: int = 0) -> np.ndarray:
        """Each polynomial at its own target, as (K, targets)."""
        model, coef = self._study.model, self._members.coef
        eta = np.zeros((model.n_predictors, len(coef)))
        for term, span in model:
            if term.inputs or not derivative:
                columns = term.basis.matrix(term.covariates(self._at), derivative)
                eta[term.predictor] += np.sum(columns * coef[:, span], axis=1)
        return np.where(self.converged, eta, np.nan)

    @property
    def eta(self) -> np.ndarray:
        """The predictor, without any offset.

        A family with no intercept tells only the slope at each target. Its predictor is
        then the integral of the slopes, from 0 at the least target.
        """
        if self._study.family.has_intercept:
            return by_row(self._own())
        (x,) = (values for key, values in self._at.items() if key != ROWS)
        order = np.argsort(x)
        rise = scipy.integrate.cumulative_trapezoid(self._own(1)[0, order], x[order], initial=0)
        return rise[np.argsort(order)]

    @property
    def fitted(self) -> np.ndarray:
        """The response scale."""
        family = self._study.family
        eta = self._own() if family.rowwise else self.eta[None]
        return distribution.on_scale(family, self._members.theta, eta[:, None], "response")[0].T

    def band(self, level: float = 0.95) -> Band:
        """A pointwise band for `eta`, from the sandwich variance. It leaves out the bias."""
        check_level(level)
        study, members, (table, y, prior) = self._study, self._members, self._study.rows
        if study.model.n_predictors > 1 or not study.family.has_intercept or study.family.refreshes:
            raise ValueError(f"There is no local band for {study.family.name}. Use gam and s(x).")
        units, se = np.eye(study.model.size), np.full(len(self.x), np.nan)
        columns, targets = (study.model.evaluate(one, units)[0] for one in (table, self._at))
        for i in np.flatnonzero(self.converged):
            eta, params = columns @ members.coef[i] + study.offset(table), members.theta[i]
            kernel = self._near([int(i)])[0]
            rows = kernel > 0
            score, bend = (
                kernel[rows]
                * distribution.scores(
                    study.family, study.family.unflatten(params), eta[:, rows], y[rows], prior[rows]
                )[:, 0]
            )
            local = columns[rows]
            pull = local @ np.linalg.lstsq(local.T * bend @ local, targets[i], rcond=None)[0]
            se[i] = np.linalg.norm(pull * score)
        eta, width = self.eta, special.ndtri((1 + level) / 2) * se
        return Band(self.x, eta, se, eta - width, eta + width)

    def plot(self, *, ax: AxesLike = None) -> "Figure":
        """`fitted` against the targets of one variable; returns the Figure."""
        if self.x.ndim > 1:
            raise ValueError("Only a fit of one variable is drawn. Plot x and fitted yourself.")
        figure, (ax, *_) = panels(1, ax)
        ax.plot(np.sort(self.x), self.fitted[np.argsort(self.x)])
        variable = self._study.encoding.variables[next(iter(self._at))]
        name_axes(ax, variable.label, self._study.response)
        return figure


def local_likelihood(
    formula: str,
    data: TableLike,
    *,
    family: FamilyLike = "gaussian",
    at: ArrayLike | None = None,
    span: float | None = None,
    bandwidth: float | None = None,
    degree: int = 1,
    kernel: str = "tricube",
    weights: ColumnLike | None = None,
    offset: ColumnLike | None = None,
    missing: str = "raise",
    context: Mapping[str, Any] | None = None,
) -> LocalFit:
    """Maximise a kernel-weighted likelihood of a polynomial at each target, as one batch.

    Args:
        formula: ``"y ~ x"`` or ``"y ~ x + z"``, perhaps with offsets and strata.
        at: the targets, with a column for each variable. By default, a grid over the data.
        span: the share of the rows in each neighbourhood; by default 0.5.
        bandwidth: a fixed half-width instead, in the units of the variables. For the
            Gaussian kernel it is the standard deviation.
        degree: 0, 1 or 2.
        kernel: ``"tricube"``, ``"epanechnikov"``, ``"window"`` or ``"gaussian"``.

    The rest is as in `gam`.
    """
    frame, family, context = Frame(data), as_family(family), callers_variables(context)
    check_choice(kernel, KERNELS, "kernel")
    span = _checked_span(span, bandwidth, degree)
    keys, formulas = _polynomial(formula, frame, family, degree)
    study = read_study(formulas, frame, family, context, weights, offset, missing)
    if degree == 0:
        study = study.with_terms([term for term in study.model.terms if not term.inputs])
    study, variables = with_checked_family(study), [study.encoding.variables[key] for key in keys]
    x = np.column_stack([study.rows.table[key] for key in keys])
    targets = _grid(x) if at is None else _read_targets(at, variables)
    unit = [robust_spread(one) if span else 1 for one in x.T]
    near = Neighbourhoods(x / unit, targets / unit, kernel, span, bandwidth)

    def differences(indices: np.ndarray) -> dict[str, np.ndarray]:
        local = near(indices)
        counts = 1.0 * np.sum(local > 0, axis=1)
        # Too few rows for the polynomial end that member with a status.
        local[counts < study.model.size / study.model.n_predictors] = np.nan
        return {"weights": local * study.rows.weights, "observations": counts}

    with one_blas_thread():
        members = fit_members(study, Options(), differences, len(targets))
    report_failures(members.status)
    table = dict(zip(keys, targets.T, strict=True)) | {ROWS: np.zeros(len(targets))}
    shown = variables[0].decode(targets[:, 0]) if len(keys) == 1 else targets
    return LocalFit(shown, study, members, near, table)


def _checked_span(span: float | None, bandwidth: float | None, degree: int) -> float | None:
    if span is not None and bandwidth is not None:
        raise ValueError("Give span or bandwidth, not both.")
    span = 0.5 if span is None and bandwidth is None else span
    if not 0 < (span or bandwidth or 0) < np.inf or degree not in (0, 1, 2):
        raise ValueError("span and bandwidth must be positive, and degree 0, 1 or 2.")
    return span


def _polynomial(
    formula: str, frame: Frame, family: Family, degree: int
) -> tuple[list[str], list[str]]:
    """The formula's variables, and a formula for each predictor with their powers."""
    parsed = parse(formula, frame.names)
    keys = [term[0] for term in parsed.terms]
    has_interactions = any(len(term) > 1 for term in parsed.terms)
    if parsed.response is None or len(keys) not in (1, 2) or has_interactions:
        raise ValueError(f"Local likelihood takes 'y ~ x' or 'y ~ x + z', not {formula!r}.")
    if not family.has_intercept and (degree == 0 or len(keys) > 1):
        raise ValueError(f"{family.name} has no intercept: use one variable, and degree 1 or 2.")

    terms = [f"poly({key}, {max(degree, 1)})" for key in keys]
    if degree == len(keys) == 2:
        terms.append(f"poly({keys[0]}):poly({keys[1]})")
    extras = [f"offset({one})" for one in parsed.offsets]
    extras += [f"strata({one})" for one in parsed.strata]
    formulas = [f"{parsed.response} ~ {' + '.join([*terms, *extras])}"]
    formulas += [f"~ {' + '.join(terms)}"] * ((family.predictors or 1) - 1)
    return keys, list(map(unescape, formulas))


def _grid(x: np.ndarray) -> np.ndarray:
    axes = np.linspace(x.min(axis=0), x.max(axis=0), 100 if x.shape[1] == 1 else 20).T
    return np.column_stack([one.ravel() for one in np.meshgrid(*axes, indexing="ij")])


def _read_targets(at: ArrayLike, variables: list[Variable]) -> np.ndarray:
    if isinstance(at, Mapping) or np.size(at) % len(variables):
        raise ValueError(f"at must be an array, with {len(variables)} number(s) for each target.")
    columns = [np.atleast_1d(at)] if len(variables) == 1 else np.reshape(at, (-1, 2)).T
    pairs = zip(variables, columns, strict=True)
    targets = np.column_stack([one.encode(read_column(column, "at")) for one, column in pairs])
    if np.isnan(targets).any() or not len(targets):
        raise ValueError("at is empty, or has a missing or infinite value.")
    return targets
