"""The one vector that a fit reports on, and each reported quantity as a linear map of it.

The vector is the model's coefficients and then the family's parameters. Many vectors give the
same fit, and `Functionals.reported` picks the one whose terms are as people read them. Every
map here applies alike to an estimate, to a covariance factor and to replicates.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxgam.bases.base import Covariates, scaled
from jaxgam.bases.parametric import Parametric
from jaxgam.errors import check_count
from jaxgam.families.base import Family
from jaxgam.formula.frames import read_column
from jaxgam.formula.model import Model
from jaxgam.formula.study import Study
from jaxgam.formula.terms import ROWS, Term
from jaxgam.formula.variables import Table, Variable
from jaxgam.runtime.devices import double_precision
from jaxgam.runtime.threads import in_threads

CURVE_GRID, SURFACE_GRID = 100, 25  # points along each variable, by default


@dataclass(frozen=True, eq=False)
class Functionals:
    """The maps for a study's own model, or for one with stand-ins. They need no rows."""

    model: Model
    family: Family
    variables: dict[str, Variable]
    means: np.ndarray  # of each column, over the fitted rows
    ranges: tuple[np.ndarray, ...]  # for each term, the least and greatest of each variable

    @classmethod
    def of(cls, study: Study, model: Model, totals: np.ndarray | None = None) -> "Functionals":
        """``totals`` has the weighted sums of any columns for which they are known, or NaN."""
        table, _, weights = study.rows

        def describe(index: int) -> tuple[np.ndarray, np.ndarray]:
            term = model.terms[index]
            x = term.own_covariates(table)
            ends = np.array([[v.min(initial=np.inf), v.max(initial=-np.inf)] for v in x])
            if term.centred_on_all_rows:
                return term.basis.means(term.covariates(table)), ends
            sums = None if totals is None else totals[model.spans[index]]
            if sums is None or np.isnan(sums).any():
                sums = term.transpose(table, weights)
            scale = term.scale(table) if term.centred else None
            total = np.sum(weights) if scale is None else weights @ scale
            return sums / total, ends

        indices = range(len(model.terms))
        means, ranges = zip(*in_threads(describe, indices, len(weights)), strict=True)
        return cls(model, study.family, study.encoding.variables, np.concatenate(means), ranges)

    def weighted(self, table: Table, weights: np.ndarray) -> "Functionals":
        """For members with a row of weights each; `reported` then takes a column for each."""
        means = np.zeros((self.model.size, len(weights)))
        for term, span in self.model:
            if term.centred:
                own = scaled(weights.T, term.scale(table))
                own = 1.0 * (weights.T > 0) if term.centred_on_all_rows else own
                means[span] = term.basis.matrix(term.covariates(table)).T @ own / own.sum(axis=0)
        return replace(self, means=means)

    def reported(self, coef: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The vector for these coefficients and parameters, which may have columns.

        Smooths are centred, and the parametric terms take their means. Levels of ``by`` share
        any line that they alias. Where the likelihood ignores a constant, the intercept is 0.
        """
        model, coef = self.model, self.model.balanced(coef)
        for term, span in model:
            if term.centred:
                mean = np.einsum("i...,i...->...", self.means[span], coef[span])
                coef[span.start] -= mean
                constant = model.canonical(np.eye(1, model.size, span.start)[0])
                holders = np.flatnonzero(constant)
                coef[holders] += np.multiply.outer(constant[holders], mean)
        if not self.family.has_intercept:
            theta, coef[0] = theta - np.multiply.outer(self._theta_shift, coef[0]), 0
        return np.concatenate([coef, theta])

    @cached_property
    def _theta_shift(self) -> np.ndarray:
        """How the parameters must move to keep the fit, when 1 is added to the predictor."""
        family = self.family
        with double_precision():
            zeros = jax.tree.map(np.zeros_like, family.params)
            return np.asarray(family.flatten(family.shifted(zeros, 1.0), float))

    def points(
        self, index: int, at: ArrayLike | None = None
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Where to show a term: encoded, and as people know the values."""
        term = self.model.terms[index]
        variables = [self.variables[key] for key in term.inputs]
        if not variables:
            raise ValueError("The intercept is not a function of anything: see coef.")
        if at is None:
            count = CURVE_GRID if len(variables) == 1 else SURFACE_GRID
            axes = [
                np.arange(len(variable.levels), dtype=float)
                if variable.categorical
                else np.linspace(low, high, count)
                for variable, (low, high) in zip(variables, self.ranges[index], strict=True)
            ]
            x = [axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")]
        else:
            at = np.atleast_1d(at) if np.ndim(at) == 0 else at
            columns = [at] if len(variables) == 1 else list(np.atleast_2d(np.asarray(at, object)).T)
            if len(columns) != len(variables):
                raise ValueError(f"at needs {len(variables)} columns for {term.label}.")
            x = [
                one.encode(read_column(c, "at")) for one, c in zip(variables, columns, strict=True)
            ]
            if np.isnan(x).any():
                raise ValueError("at has a missing or infinite value.")
        shown = [one.decode(values) for one, values in zip(variables, x, strict=True)]
        if len({one.dtype for one in shown}) > 1:
            shown = [one.astype(object) for one in shown]
        return x, shown[0] if len(shown) == 1 else np.stack(shown, axis=1)

    def effect(
        self, index: int, x: Covariates, vector: np.ndarray, derivative: int = 0
    ) -> np.ndarray:
        """One term at x. It is centred, unless it has a factor's contrasts or a numeric `by`."""
        check_derivative(derivative)
        term, coef = self.model.terms[index], vector[self.model.spans[index]]
        values = term.basis.evaluate(x, coef, derivative)
        if derivative or not isinstance(term.basis, Parametric) or term.basis.has_factor:
            return values
        return values - self.means[self.model.spans[index]] @ coef

    def terms(self, table: Table, vector: np.ndarray) -> np.ndarray:
        """Every term but the intercept at these rows, less its mean over the fitted rows."""
        columns = [
            term.evaluate(table, vector[span]) - self.means[span] @ vector[span]
            for term, span in self.model
            if term.inputs
        ]
        return np.reshape(columns, (len(columns), len(table[ROWS]))).T

    def named(self, vector: np.ndarray) -> dict[str, Any]:
        """The parametric coefficients by name; aliased ones are left out."""
        positions = self.model.named(self.family.has_intercept)
        return {name: vector[position] for name, position in positions.items()}

    def theta(self, vector: np.ndarray) -> np.ndarray:
        """The family's flat parameters."""
        return vector[self.model.size :]


def check_derivative(derivative: int) -> None:
    if check_count(derivative, "derivative", 0) > 3:
        raise ValueError(f"derivative must be 0, 1, 2 or 3, not {derivative}.")


def slope_row(term: Term, table: Table, weights: np.ndarray) -> np.ndarray:
    """From a smooth's coefficients to the slope of its projection on x; weights are (K, n)."""
    x, scale = table[term.inputs[0]], term.scale(table)
    weights = weights[term.predictor] if scale is None else weights[term.predictor] * scale**2
    x = x - weights @ x / weights.sum()
    weighted = weights * x
    return term.basis.transpose(term.covariates(table), weighted) / (weighted @ x)


def anchored(study: Study, coef: np.ndarray, theta: np.ndarray) -> tuple[Any, Any, Any]:
    """The same fit with the reported level of eta, and the constant that this adds to eta.

    The loop leaves that level arbitrary where the likelihood ignores a constant. The arguments
    may have columns.
    """
    if study.family.has_intercept:
        return coef, theta, 0.0
    functionals, moved = Functionals.of(study, study.model), coef.copy()
    vector = functionals.reported(coef, theta)
    moved[0] = study.model.canonical(vector[: len(coef)])[0]
    return moved, functionals.theta(vector), moved[0] - coef[0]
