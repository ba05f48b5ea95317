"""The estimates of a fit, and its predictions."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxgam.errors import check_choice
from jaxgam.families.base import Family, by_row
from jaxgam.fitting.state import Status
from jaxgam.formula.study import Study, fill_missing
from jaxgam.inference.solution import Solution, own_df
from jaxgam.model.estimate import Options


def response_scale(family: Family, eta: np.ndarray, params: dict[str, Any]) -> np.ndarray:
    """The family's mean at predictors of shape (K, n)."""
    with jax.enable_x64(True):
        return np.array(jax.vmap(lambda one: family.mean(one, **params))(by_row(eta)), float)  # type: ignore[arg-type]


def frozen(values: np.ndarray) -> np.ndarray:
    view = values.view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The estimates of a fit, and its predictions."""

    _study: Study
    _solution: Solution
    _options: Options

    @property
    def status(self) -> Status:
        """How the fit ended."""
        return self._solution.status

    @property
    def converged(self) -> bool:
        """Whether the estimating equations were solved."""
        return self.status == Status.CONVERGED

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
        """What was dropped or added on the way to the fit."""
        return self._study.notes

    @cached_property
    def eta(self) -> np.ndarray:
        """The linear predictor with its offset: (n,), or (n, K) for K formulas."""
        study = self._study
        table, missing = fill_missing(study.idle.table, study.rows.table)
        idle = study.model.evaluate(table, self._solution.coef) + study.offset(table)
        idle[:, missing] = np.nan
        return frozen(study.in_place(by_row(self._solution.eta), by_row(idle)))  # type: ignore[arg-type]

    @cached_property
    def fitted(self) -> np.ndarray:
        """The fitted mean of each row."""
        eta = self.eta.reshape(len(self.eta), -1).T
        return frozen(response_scale(self._study.family, eta, self._solution.params))

    @property
    def lam(self) -> dict[str, Any]:
        """Each smooth's smoothing parameter, by label; an array for a term with several."""
        model, lam = self._study.model, self._solution.lam
        return {
            term.label: float(lam[slot][0]) if len(term.lam) == 1 else lam[slot].copy()
            for term, slot in zip(model.terms, model.slots, strict=True)
            if term.lam
        }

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

    def predict(self, new: Any, type: str = "response", *, offset: Any = None) -> np.ndarray:
        """The prediction for each row of ``new``; NaN for a row with a missing value."""
        check_choice(type, ("response", "link"), "type")
        study = self._study
        table, missing = study.encode(new, offset)
        eta = study.model.evaluate(table, self._solution.coef) + study.offset(table)
        values: Any = by_row(eta)  # type: ignore[arg-type]
        if type == "response":
            values = response_scale(study.family, eta, self._solution.params)
        values[missing] = np.nan
        return values
