"""The estimates of a fit, and its predictions."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxgam.errors import check_choice
from jaxgam.families.base import by_row
from jaxgam.fitting.state import Status, solved
from jaxgam.formula.study import Study, fill_missing
from jaxgam.formula.variables import Table
from jaxgam.inference import distribution
from jaxgam.inference.functionals import Functionals
from jaxgam.inference.solution import Solution, own_df
from jaxgam.model.estimate import Options, no_optimum, null_deviance
from jaxgam.model.saving import Saved


def frozen(values: np.ndarray) -> np.ndarray:
    view = values.view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True, eq=False, repr=False)
class Result(Saved):
    """The estimates of a fit, and its predictions."""

    _study: Study
    _solution: Solution
    _options: Options

    def _verify(self) -> None:
        (_, y, weights), found = self._study.rows, self._solution
        score = distribution.scores(self._study.family, found.params, found.eta, y, weights)[0]
        if not np.allclose(score, found.score, 1e-3, 1e-3 * np.abs(found.score).max(), True):
            raise ValueError("That family is not the one that the model was fitted with.")

    @property
    def status(self) -> Status:
        """How the fit ended."""
        return Status.CONVERGED if self.converged else self._solution.status

    @property
    def converged(self) -> bool:
        """Whether the estimating equations were solved."""
        return bool(solved(self._solution.status))

    @property
    def n_iter(self) -> int:
        """The number of iterations of local scoring."""
        return self._solution.n_iter

    @property
    def deviance(self) -> float:
        """The deviance; for a likelihood of your own, −2 × the log-likelihood."""
        return self._solution.deviance

    @property
    def notes(self) -> tuple[str, ...]:
        """What was dropped or added on the way to the fit, and what is doubtful in it."""
        study = self._study
        return (*study.notes, *filter(None, [no_optimum(study, self._solution)]), *study.doubts)

    @cached_property
    def eta(self) -> np.ndarray:
        """The linear predictor with its offset: (n,), or (n, K) for K formulas."""
        study = self._study
        table, missing = fill_missing(study.idle.table, study.rows.table)
        idle = self._predictors(table)
        idle[:, missing] = np.nan
        return frozen(study.in_place(by_row(self._solution.eta), by_row(idle)))

    @cached_property
    def fitted(self) -> np.ndarray:
        """The fitted mean of each row."""
        eta = self.eta.reshape(len(self.eta), -1).T
        return frozen(self._means(eta))

    @property
    def lam(self) -> dict[str, Any]:
        """Each smooth's smoothing parameter, by label; an array for a term with several."""
        slots = self._study.model.curve_slots
        lam = {label: self._solution.lam[slot].copy() for label, slot in slots.items()}
        return {label: float(one[0]) if len(one) == 1 else one for label, one in lam.items()}

    @cached_property
    def _df(self) -> dict[str, float]:
        terms = enumerate(self._study.model.terms)
        return {one.label: own_df(self._study, self._solution, j) for j, one in terms if one.inputs}

    @property
    def df(self) -> dict[str, float]:
        """Each term's degrees of freedom: the trace of its own weighted smoother, less 1."""
        return dict(self._df)

    @property
    def params(self) -> dict[str, Any]:
        """The family's estimated parameters, by name."""
        with jax.enable_x64(True):
            params = self._study.family.report(self._solution.params)
        return {k: np.array(v, float) if np.ndim(v) else float(v) for k, v in params.items()}

    @cached_property
    def _functionals(self) -> Functionals:
        return Functionals(self._study, self._study.model)

    @cached_property
    def _estimate(self) -> np.ndarray:
        """The vector that every coefficient, effect and test is read from."""
        return self._functionals.reported(self._solution.coef, self._solution.theta)

    @property
    def terms(self) -> list[str]:
        """The labels of the terms other than the intercept: parametric ones, then smooths."""
        return [term.label for term in self._study.model.terms if term.inputs]

    @property
    def coef(self) -> dict[str, float]:
        """The coefficient of each parametric column, by name; aliased ones are left out."""
        return {k: float(v) for k, v in self._functionals.named(self._estimate).items()}

    @cached_property
    def null_deviance(self) -> float:
        """The deviance of an intercept and the offset, at the family's fitted parameters."""
        return null_deviance(self._study, self._solution)

    @cached_property
    def loglik(self) -> float:
        """The log-likelihood; as in R's glm, a dispersion is taken to be deviance / n.

        It is NaN for quasi-likelihoods, resistant fits and quantiles.
        """
        (_, y, weights), found = self._study.rows, self._solution
        if not self._study.family.has_likelihood:
            return np.nan
        if not self._study.family.rowwise:
            return -self.deviance / 2
        scale = self.deviance / len(y)
        return float(
            np.sum(
                distribution.log_densities(
                    self._study.family, found.params, scale, found.eta, y, weights
                )
            )
        )

    def _predictors(self, table: Table) -> np.ndarray:
        return self._study.model.evaluate(table, self._solution.coef) + self._study.offset(table)

    def _means(self, eta: np.ndarray) -> np.ndarray:
        return distribution.means(self._study.family, self._solution.params, eta)

    def predict(self, new: Any, type: str = "response", *, offset: Any = None) -> np.ndarray:
        """The prediction for each row of ``new``; NaN for a row with a missing value.

        ``type`` is ``"response"``, ``"link"``, or ``"terms"`` for a centred column for each
        of `terms`. A model fitted with an array as ``offset`` needs one here too.
        """
        check_choice(type, ("response", "link", "terms"), "type")
        table, missing = self._study.encode(new, offset, offsets=type != "terms")
        if type == "terms":
            values = self._functionals.terms(table, self._estimate)
        else:
            values = (by_row if type == "link" else self._means)(self._predictors(table))
        values[missing] = np.nan
        return values
