"""A fit's covariance on the host, in the coordinates that are reported."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgam.errors import check_size
from jaxgam.estimation import stand_ins
from jaxgam.estimation.causes import cause, untold_params
from jaxgam.estimation.functionals import Functionals
from jaxgam.estimation.layout import Layout, bare_layout, lay_out, padded_inputs
from jaxgam.estimation.solution import Solution
from jaxgam.estimation.stages import spans_devices
from jaxgam.estimation.sums import in_model_order
from jaxgam.fitting.inputs import Start, largest_lam
from jaxgam.fitting.state import Status
from jaxgam.formula.model import Model
from jaxgam.formula.study import Study
from jaxgam.formula.terms import ROWS
from jaxgam.formula.variables import Table
from jaxgam.inference import eliminated, large_test, spectrum
from jaxgam.inference.covariance import covariance
from jaxgam.inference.equations import Equations, equations
from jaxgam.inference.spectrum import Marginal, Spectrum
from jaxgam.inference.stand_ins import binding
from jaxgam.results.large_term import OwnError
from jaxgam.runtime.devices import collect, double_precision, spread
from jaxgam.runtime.programs import FEW_SCATTERS, MOSTLY_PRODUCTS, quick_jit
from jaxgam.runtime.sizes import pad_rows, split_rows
from jaxgam.runtime.threads import blas_threads_for

MAX_COVARIANCE = 6000

_equations = quick_jit(equations, effort=FEW_SCATTERS)
_eliminated = quick_jit(eliminated.covariance, effort=MOSTLY_PRODUCTS)


def run_compiled(program: Any, *arguments: Any) -> Any:
    """The result of a compiled function, in float64 and in NumPy."""
    with double_precision():
        return jax.device_get(program(*arguments))


def on_host(function: Any, *arguments: Any) -> Any:
    """Algebra that was written for JAX too, and so passes through NaN without a word."""
    with np.errstate(all="ignore"):
        return function(*arguments)


class Uncertainty(NamedTuple):
    """All that a band needs. ``factor @ factor.T`` is the covariance of the reported vector.

    An eliminated term adds its ``own`` error to that.
    """

    functionals: Functionals  # of the model that has the stand-ins
    factor: np.ndarray
    at_fitted_lam: int  # so many leading columns; the rest are what choosing lam adds
    reference_df: float  # of t quantiles
    own: OwnError | None = None

    def own_variances(self, table: Table) -> np.ndarray:
        """What ``own`` adds to each predictor's variance at these rows, for φ = 1: (K, n)."""
        model = self.functionals.model
        variances = np.zeros((model.n_predictors, len(table[ROWS])))
        if self.own:
            rows = self.own.rows(model, table)
            variances[model.terms[self.own.index].predictor] = self.own.variances(rows)
        return variances


@dataclass(frozen=True, eq=False)
class Posterior:
    """A factor F stands for the covariance ``F Fᵀ`` of the vector that `Functionals` reports on.

    ``design`` holds the same in the coordinates of ``layout``.
    """

    functionals: Functionals  # of the model with a stand-in for each term that has no small basis
    exact: Model  # the model as it was fitted
    layout: Layout
    lam: np.ndarray  # in the design's units
    design: Any  # a `Covariance` whose arrays are NumPy's
    held: np.ndarray  # rows of the combinations of those that a shape holds at 0, or of zeros
    own: OwnError | None = None  # of an eliminated term
    large: Any = None  # and its `eliminated.Large`, in NumPy
    _spectra: dict[int, tuple[Marginal, Spectrum]] = field(default_factory=dict)

    @property
    def model(self) -> Model:
        return self.layout.model

    @property
    def scale(self) -> float:
        return float(self.design.scale)

    @property
    def reference_df(self) -> float:
        return float(self.design.reference_df)

    @property
    def _size(self) -> int:
        return self.layout.design.free.size

    def reported(self, joint: np.ndarray) -> np.ndarray:
        """Columns of the design's coefficients and the parameters, as reported vectors."""
        coef, theta = np.split(joint, [self._size])
        return self.functionals.reported(self.layout.to_model(coef), theta)

    def _of_coef(self, coef: np.ndarray) -> np.ndarray:
        """`reported`, for columns of coefficients that leave the parameters where they are."""
        return self.reported(np.pad(coef, ((0, len(self.design.root) - len(coef)), (0, 0))))

    @cached_property
    def root(self) -> np.ndarray:
        """The factor at the fitted lam, for φ = 1."""
        return self.reported(self.design.root[:, self.design.root.any(axis=0)])

    @property
    def unreported_root(self) -> np.ndarray:
        """The same for the model's coefficients as the loop leaves them."""
        return self.layout.to_model(self.design.root[: self._size])

    @cached_property
    def lam_factor(self) -> np.ndarray:
        """The first-order effect of the uncertainty in lam."""
        return self.reported(self.design.lam_factor[:, self.design.lam_factor.any(axis=0)])

    @cached_property
    def factor(self) -> np.ndarray:
        """The whole covariance."""
        return np.hstack([self.root * np.sqrt(self.scale), self.lam_factor])

    def small_positions(self, terms: Sequence[int]) -> np.ndarray:
        """Which of the design's free coefficients, short of any eliminated, are some terms'."""
        chosen, size = np.zeros(self.model.size + 1, bool), len(self.design.gram)
        for index in terms:
            chosen[self.model.spans[index]] = True
        return chosen[self.layout.source[:size]] & self.layout.design.free[:size]

    @cached_property
    def edf(self) -> np.ndarray:
        """The share of the fit's trace that each of the model's coefficients has."""
        edf = np.bincount(self.layout.source + 1, self.design.edf, self.model.size + 1)[1:]
        shared, projector = self.model.shared_lines[:2]
        edf[shared] = np.diag(projector)
        return edf

    @property
    def mean(self) -> np.ndarray:
        """The estimate; for a term with a stand-in, that of the stand-in."""
        return self._of_coef((self.design.inverse @ self.design.signal)[:, None])[:, 0]

    def centred_gram(self) -> np.ndarray:
        """XᵀWX for the model's own columns, each less its weighted mean."""
        gram, constant = self.design.gram, np.asarray(self.layout.design.constant)
        columns = self.layout.to_design(self.model.canonical(np.eye(self.model.size)))
        weighted = constant @ gram
        columns -= constant.T @ np.linalg.lstsq(weighted @ constant.T, weighted @ columns)[0]
        return columns.T @ gram @ columns

    def penalty(self, index: int) -> np.ndarray:
        """One term's penalty at the fitted lam."""
        return self.lam[self.model.slots[index]] @ self.model.terms[index].basis.penalty

    @cached_property
    def to_reported(self) -> np.ndarray:
        """The matrix from the design's coefficients, short of any eliminated, to those reported."""
        return self._of_coef(np.diag(1.0 * self.layout.design.free[: len(self.design.gram)]))

    def tested_rows(self, index: int) -> np.ndarray:
        """The rows of `to_reported` for those of a term's coefficients that the data decide."""
        return self.to_reported[self.model.spans[index]][self.model.estimated(index)]

    def marginal(self, rows: np.ndarray, smooths: Sequence[int] = ()) -> Marginal:
        """The equations of some combinations, which include these terms' penalized coefficients."""
        owned = np.pad(self.small_positions(smooths), (0, self._size - len(self.design.gram)))
        used = np.flatnonzero(rows.any(axis=0))
        with blas_threads_for(len(rows)):
            return on_host(spectrum.marginal, self.design, rows, owned, used)

    def smooth(self, index: int) -> tuple[Marginal, Spectrum]:
        """A smooth's own equations, and their spectrum at the fitted lam."""
        if index not in self._spectra:
            marginal = self.marginal(self.tested_rows(index), [index])
            self._spectra[index] = marginal, self.spectrum_at(index, marginal, self.penalty(index))
        return self._spectra[index]

    def spectrum_at(self, index: int, marginal: Marginal, penalty: np.ndarray) -> Spectrum:
        """The spectrum of a smooth's equations at any penalty."""
        estimated = self.model.estimated(index)
        flat = self.model.terms[index].basis.flat[estimated]
        with blas_threads_for(len(flat)):
            return on_host(spectrum.spectrum, marginal, penalty[estimated], flat)

    def is_large(self, index: int) -> bool:
        """Whether a term is the one that is eliminated."""
        return self.own is not None and self.own.index == index

    def shrinkage(self, index: int) -> np.ndarray:
        """How much a term keeps of each direction of which the data tell."""
        if self.is_large(index):
            ratios = on_host(large_test.ratios_of, self.large)
            kept = on_host(large_test.shrinkage, self.large, ratios, self.large.edf)
            return kept[kept > 0]
        _, found = self.smooth(index)
        return 1 / (1 + np.asarray(found.ratio)[found.is_curve])

    def lam_error(self, index: int) -> np.ndarray:
        """A factor for the error that choosing lam adds to one term.

        A smooth's is averaged over its own lam. A parametric or large term's is that of `factor`.
        """
        if not self.model.terms[index].lam or self.is_large(index):
            return self.lam_factor
        chosen = self.model.chosen[self.model.slots[index]].any()
        if not (chosen and self.scale > 0 and self.model.estimated(index).any()):
            return self.root[:, :0]
        marginal, found = self.smooth(index)
        follow = marginal.follow[:, : len(self.design.gram)]
        extra = on_host(spectrum.widening, found)
        return self._of_coef(follow.T @ extra[:, extra.any(axis=0)]) * np.sqrt(self.scale)

    @property
    def uncertainty(self) -> Uncertainty:
        columns = self.root.shape[1]
        return Uncertainty(self.functionals, self.factor, columns, self.reference_df, self.own)


def _binding(study: Study, solution: Solution, layout: Layout) -> np.ndarray:
    """The shapes' constraints on the design's coefficients; those that do not bind are 0."""
    on_model = np.pad(stand_ins.constraints(study.model, layout.model), ((0, 0), (0, 1)))
    rows = on_model[:, layout.source] * layout.design.free
    if not len(rows):
        return rows
    slack = stand_ins.constraints(study.model, study.model) @ solution.coef
    binds = on_host(binding, slack, solution.eta, solution.score, solution.weights, True)
    return rows * binds[:, None]


def _summed_afresh(
    study: Study, solution: Solution, model: Model, lam: np.ndarray, large: int | None
) -> tuple[Layout, Equations]:
    """The equations of a fit that kept none, from one more pass over the rows."""
    family, rows = study.family, solution.eta.shape[1]
    whole = not spans_devices(study)
    shape: dict[str, Any] = {"rows": split_rows(rows), "chunked": whole, "ties": whole}
    layout = lay_out(model, study.rows.table, "direct", family, large=large, **shape).unbinned()
    start = Start(np.zeros(layout.design.free.size), solution.theta, layout.lam(lam))
    inputs = padded_inputs(study, layout, lam, start)
    inputs = inputs._replace(separated=np.asarray(solution.status == Status.SEPARATED))
    arguments = layout.design, family, inputs, pad_rows(solution.eta.T, layout.design.rows).T
    with double_precision():
        arguments = arguments if whole else spread(arguments, layout.design.rows)
        found = collect(_equations(*arguments))
    if large is None:
        return bare_layout(model, family), in_model_order(layout, found, rows)
    return layout, found


def posterior(
    study: Study, functionals: Functionals, solution: Solution, eliminates: bool = True
) -> Posterior:
    """The posterior of a fit, from the expected information where the family has one."""
    large = study.large if eliminates else None
    local = stand_ins.local_terms(study.model)
    equivalents = {j: stand_ins.equivalent(study, solution, j) for j in local}
    model = stand_ins.penalized_model(study, equivalents, large)
    lam = stand_ins.penalized_lam(study.model, solution.lam)
    remedy = "Use a smaller k or fewer levels. Estimates, df and predictions need no covariance."
    check_size(model.dense_size(large), MAX_COVARIANCE, "Coefficients for standard errors", remedy)
    if solution.equations and large is None:
        layout, sums = bare_layout(model, study.family), solution.equations
    else:
        layout, sums = _summed_afresh(study, solution, model, lam, large)
    if (untold := untold_params(study, solution)).any():  # they are held where they are
        sums = sums._replace(param_weights=sums.param_weights * np.outer(~untold, ~untold))
    lam = np.minimum(layout.lam(lam) * layout.design.lam_unit, largest_lam(lam))
    held = _binding(study, solution, layout)
    if large is None:
        found = on_host(covariance, layout.design, study.family, sums, lam, held)
    else:
        found, of_large = run_compiled(_eliminated, layout.design, study.family, sums, lam, held)
        found = found._replace(weights=found.weights[:, : len(study.rows.y)])
    if not np.isfinite(found.root).all():
        reason = cause(study, solution) or (
            "Look for separation, or for parameters that the data cannot tell apart."
        )
        raise ValueError(
            "The fit has no covariance: the likelihood is flat or not at a maximum in some "
            f"direction. {reason}"
        )
    functionals = functionals if model is study.model else Functionals.of(study, model)
    if large is None:
        return Posterior(functionals, study.model, layout, lam, found, held)

    means = functionals.means[model.spans[large]] if model.terms[large].centred else None
    own = OwnError.of(large, of_large, float(found.scale), means)
    if means is not None:
        of_mean = np.pad(own.of_mean, (len(found.gram), solution.theta.size))
        found = found._replace(root=np.column_stack([found.root, of_mean]))
    layout = replace(layout, design=replace(layout.design, stacks=()))
    return Posterior(functionals, study.model, layout, lam, found, held, own, of_large)
