"""A study with its solution, and what is worked out from the two once, on first use."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxgam.errors import warn
from jaxgam.estimation import distribution
from jaxgam.estimation.causes import slow_search
from jaxgam.estimation.estimate import estimate, no_optimum, report_doubts
from jaxgam.estimation.functionals import Functionals, slope_row
from jaxgam.estimation.innovations import filter_of
from jaxgam.estimation.null_model import null_deviance
from jaxgam.estimation.plans import Options, inexact_choice
from jaxgam.estimation.solution import Solution, flat, own_df
from jaxgam.families.exponential import Linked
from jaxgam.families.quantile import Quantile
from jaxgam.families.resistant import Robust, base_of
from jaxgam.fitting.state import Status, solved
from jaxgam.formula.study import Study
from jaxgam.formula.terms import Term
from jaxgam.formula.variables import Table
from jaxgam.results.hypotheses import Hypotheses
from jaxgam.results.posterior import Posterior, Uncertainty, posterior
from jaxgam.results.variances import Components, components
from jaxgam.runtime import progress
from jaxgam.runtime.threads import blas_threads_for, in_threads

Tests = dict[str, tuple[float, float | None]]  # a term's p against zero, and against its lines

# A built-in parameter is estimated as a logarithm or a logit. With a standard error above this,
# it has run to the end of its range, where the curvature says nothing of its error.
AT_LIMIT = 10
LEAST_INVERSE = 1e-6  # of its estimate: the inverse of a size that is as good as infinite


class Digest(NamedTuple):
    """What an `Analysis` keeps in place of its rows: its properties of the same names.

    Those from ``uncertainty`` on are None for a fit that has no covariance.
    """

    functionals: Functionals
    n_rows: int
    notes: tuple[str, ...]
    df: dict[str, float]
    null_deviance: float
    loglik: float
    uncertainty: Uncertainty | None = None
    lam_errors: dict[int, np.ndarray] | None = None
    edf: dict[str, float] | None = None
    df_residual: float | None = None
    scale: float | None = None
    aic: float | None = None
    tests: Tests | None = None
    slopes: dict[str, tuple[float, float]] | None = None
    n_damped: int | None = None
    variance_components: Components | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """Everything behind one `Fit`. One with a ``digest`` has no rows."""

    study: Study
    solution: Solution
    options: Options
    digest: Digest | None = None

    def __post_init__(self) -> None:
        kept = self.digest._asdict() if self.digest else {}
        vars(self).update({name: value for name, value in kept.items() if value is not None})

    def __reduce__(self) -> tuple[Any, ...]:
        return Analysis, (self.study, self.solution, self.options, self.digest)  # and no cache

    @classmethod
    def of(cls, study: Study, options: Options) -> "Analysis":
        """Fit a study, and warn of whatever is doubtful."""
        with progress.shown("fitting"):
            study, solution = estimate(study, options)
        report_doubts(study, solution)
        return cls(study, solution, options)

    @property
    def has_rows(self) -> bool:
        return self.digest is None

    def require_rows(self, what: str) -> None:
        if not self.has_rows:
            raise ValueError(
                f"{what} needs the fitted rows, and this model was saved with rows=False. "
                "Use the original fit, or one saved with its rows."
            )

    def without_rows(self) -> "Analysis":
        """The same estimates, bands and summary, with nothing that has an entry for each row."""
        if not self.has_rows:
            return self
        names = list(Digest._fields)
        try:
            _ = self.posterior
        except ValueError as error:
            warn(f"Without its rows this model will predict, but have no bands or summary. {error}")
            names = names[: names.index("uncertainty")]
        digest = Digest(*(getattr(self, name) for name in names))
        nothing = self.solution.eta[:, :0].copy()
        solution = self.solution._replace(
            eta=nothing, score=nothing, weights=nothing, equations=None, term_sums=None
        )
        return replace(self, study=self.study.without_rows(), solution=solution, digest=digest)

    @property
    def converged(self) -> bool:
        return bool(solved(self.solution.status))

    @property
    def status(self) -> Status:
        """As users see it: a separated fit has converged, and has a note."""
        return Status.CONVERGED if self.converged else self.solution.status

    @property
    def mean_has_params(self) -> bool:
        """Whether the response scale depends on the family's parameters."""
        family = base_of(self.study.family)
        if family.is_users:
            return bool(family._mean and family._mean.capture.signature.params)
        return bool(family.params) and not isinstance(family, Linked | Quantile)

    def predictors(self, table: Table) -> np.ndarray:
        """The predictors at some rows, with the offset: (K, n)."""
        return self.study.model.evaluate(table, self.solution.coef) + self.study.offset(table)

    def means(self, eta: np.ndarray) -> np.ndarray:
        """The response scale at some predictors."""
        return distribution.means(self.study.family, self.solution.params, eta)

    def moved_theta(self, errors: np.ndarray) -> np.ndarray:
        """The flat parameters with errors (..., r) that `param_factor` gives."""
        unbounded, params = base_of(self.study.family).unbounded, self.solution.params
        is_inverse = flat(
            {name: np.full(one.shape, name in unbounded) for name, one in params.items()}
        )
        of_inverse = -np.log(np.maximum(1 - errors, LEAST_INVERSE))
        return self.solution.theta + np.where(is_inverse, of_inverse, errors)

    def at(self, solution: Solution) -> "Analysis":
        """Other estimates of the same model, whose terms are centred as these are."""
        other = Analysis(
            self.study, solution._replace(equations=None, term_sums=None), self.options
        )
        vars(other)["functionals"] = self.functionals
        return other

    # What needs no covariance.

    @cached_property
    def functionals(self) -> Functionals:
        sums = self.solution.term_sums
        return Functionals.of(self.study, self.study.model, sums.totals if sums else None)

    @cached_property
    def estimate(self) -> np.ndarray:
        """The vector that every coefficient, effect and test is read from."""
        return self.functionals.reported(self.solution.coef, self.solution.theta)

    @cached_property
    def n_rows(self) -> int:
        return len(self.study.rows.y)

    @cached_property
    def notes(self) -> tuple[str, ...]:
        study = self.study
        found = (
            no_optimum(study, self.solution),
            slow_search(study, self.solution),
            inexact_choice(study, self.options),
        )
        return (*study.notes, *filter(None, found), *study.doubts)

    @cached_property
    def df(self) -> dict[str, float]:
        terms = enumerate(self.study.model.terms)
        return {
            term.label: own_df(self.study, self.solution, j) for j, term in terms if term.inputs
        }

    @cached_property
    def null_deviance(self) -> float:
        return null_deviance(self.study, self.solution)

    @cached_property
    def loglik(self) -> float:
        family, solution, (_, y, weights) = self.study.family, self.solution, self.study.rows
        if not family.has_likelihood:
            return np.nan
        if family.serial:
            spread = len(y) * (1 + np.log(2 * np.pi * solution.deviance / len(y)))
            return float(np.sum(np.log(weights)) - spread) / 2
        if not family.rowwise:
            return -solution.deviance / 2
        scale = solution.deviance / len(y)
        rows = distribution.log_densities(family, solution.params, scale, solution.eta, y, weights)
        return float(np.sum(rows))

    @cached_property
    def filter(self) -> Any:
        """The `Filter` from a serial family's errors to their innovations, in NumPy."""
        return filter_of(self.study, self.solution.params)

    @cached_property
    def damping(self) -> tuple[np.ndarray, float]:
        """A `Robust` family's weight for each fitted row, and its dispersion."""
        family, solution, (_, y, prior) = self.study.family, self.solution, self.study.rows
        if not isinstance(family, Robust):
            raise ValueError("Only a fit with jg.families.Robust(...) weights rows down.")
        return distribution.damping(family, solution.params, solution.eta, y, prior)

    @cached_property
    def n_damped(self) -> int:
        """How many rows have less than half their weight."""
        return int(np.sum(self.damping[0] < 0.5)) if isinstance(self.study.family, Robust) else 0

    # What follows from the covariance.

    @cached_property
    def posterior(self) -> Posterior:
        self.require_rows("The covariance, which the file could not hold,")
        with (
            progress.shown("finding the covariance"),
            blas_threads_for(self.study.model.dense_size(self.study.large)),
        ):
            return posterior(self.study, self.functionals, self.solution)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return self.posterior.uncertainty

    @cached_property
    def param_factor(self) -> np.ndarray:
        """The flat parameters' rows of the covariance factor; 0 where the data tell nothing."""
        factor = self.uncertainty.functionals.theta(self.uncertainty.factor)
        if not isinstance(base_of(self.study.family), Linked):
            return factor
        return np.where(np.linalg.norm(factor, axis=1, keepdims=True) > AT_LIMIT, 0, factor)

    @cached_property
    def lam_errors(self) -> dict[int, np.ndarray]:
        """`lam_error` for every term that has a band."""
        terms = enumerate(self.study.model.terms)
        return {j: self.lam_error(j) for j, term in terms if term.inputs and term.basis.linear}

    def lam_error(self, index: int) -> np.ndarray:
        """A factor, on one term's own coefficients, for the error that choosing lam adds."""
        if self.digest and self.digest.lam_errors:
            return self.lam_errors[index]
        return self.posterior.lam_error(index)[self.posterior.model.spans[index]]

    @cached_property
    def edf(self) -> dict[str, float]:
        shares = self.posterior.edf
        terms = self.posterior.model
        return {term.label: float(shares[span].sum()) for term, span in terms if term.inputs}

    @cached_property
    def df_residual(self) -> float:
        return float(self.posterior.design.df_residual)

    @cached_property
    def scale(self) -> float:
        if isinstance(self.study.family, Robust):
            self.require_rows("The robust scale")
            return float(self.damping[1])
        if self.study.family.serial:  # the posterior's is that of the innovations
            return self.posterior.scale / float(self.filter.unit)
        return self.posterior.scale if self.study.family.has_scale else 1.0

    @cached_property
    def aic(self) -> float:
        params = self.solution.theta.size + self.study.family.has_scale
        return float(2 * (self.posterior.design.aic_df + params - self.loglik))

    def hypotheses(self) -> Hypotheses:
        """It may hold the design's columns, so it is not kept."""
        return Hypotheses(self.study, self.solution, self.posterior, self.estimate)

    @cached_property
    def tests(self) -> Tests:
        hypotheses = self.hypotheses()
        return {
            term.label: hypotheses.p_values(j)
            for j, term in enumerate(self.study.model.terms)
            if term.inputs and term.basis.linear
        }

    @cached_property
    def variance_components(self) -> Components:
        return components(self.posterior, self.solution.lam)

    @cached_property
    def slopes(self) -> dict[str, tuple[float, float]]:
        """The coefficient of x in each curve's weighted projection on it, and its error."""
        model, table, posterior = self.study.model, self.study.rows.table, self.posterior
        sums = self.solution.term_sums

        def slope(j: int) -> tuple[float, float]:
            own, other = model.terms[j], posterior.model.terms[j]
            row = sums.slopes[model.spans[j]] if sums else None
            if row is None or np.isnan(row).any():
                row = slope_row(own, table, posterior.design.weights)
            estimate = row @ self.estimate[model.spans[j]]
            if other.basis is not own.basis:
                row = slope_row(other, table, posterior.design.weights)
            error = np.linalg.norm(row @ posterior.factor[posterior.model.spans[j]])
            if (large := posterior.uncertainty.own) and large.index == j:
                error = np.hypot(error, large.errors(large.columns(row[None]))[0])
            return float(estimate), float(error)

        curves = {term.label: j for j, term in enumerate(model.terms) if _has_slope(term)}
        return dict(zip(curves, in_threads(slope, [*curves.values()], self.n_rows), strict=True))


def _has_slope(term: Term) -> bool:
    is_curve = not term.parametric and len(term.inputs) == 1
    return is_curve and term.basis.n_lines == 2 and term.basis.linear
