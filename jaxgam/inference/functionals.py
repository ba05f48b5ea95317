"""What is reported of the raw coefficients: centred terms, and named parametric ones.

Each is linear, so it applies alike to an estimate, a covariance factor and replicates.
"""

from functools import cached_property
from typing import Any

import numpy as np

from jaxgam.errors import check_count
from jaxgam.formula.frames import read_column
from jaxgam.formula.model import Model
from jaxgam.formula.study import Study
from jaxgam.formula.terms import ROWS, Term
from jaxgam.formula.variables import Table

GRID = 100


class Functionals:
    def __init__(self, study: Study, model: Model) -> None:
        self.study, self.model = study, model

    @cached_property
    def means(self) -> np.ndarray:
        """Each centred term's mean row over the fitted rows; zeros for the others."""
        table, _, weights = self.study.rows
        means = np.zeros(self.model.size)
        for term, span in self.model:
            if term.centred:
                scale = term.scale(table)
                total = np.sum(weights if scale is None else weights * scale)
                means[span] = term.transpose(table, weights / total)
        return means

    def points(self, term: Term, at: Any = None) -> tuple[list[np.ndarray], np.ndarray]:
        """Where to show a term: encoded, and as people know the values."""
        variables = [self.study.encoding.variables[key] for key in term.inputs]
        if not variables:
            raise ValueError("The intercept is not a function of anything: see coef.")
        if at is None:
            axes = [
                np.arange(len(one.levels), dtype=float)
                if one.categorical
                else np.linspace(x.min(), x.max(), GRID if len(variables) == 1 else 25)
                for one, x in zip(
                    variables, term.own_covariates(self.study.rows.table), strict=True
                )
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

    def effect(self, index: int, x: Any, coef: np.ndarray, derivative: int = 0) -> np.ndarray:
        """One term at x. It is centred, unless it has a factor's contrasts or a numeric `by`."""
        if check_count(derivative, "derivative", 0) > 3:
            raise ValueError(f"derivative must be 0, 1, 2 or 3, not {derivative}.")
        term, span = self.model.terms[index], self.model.spans[index]
        values = term.basis.evaluate(x, coef[span], derivative)
        if derivative:
            return values
        mean = self.means[span]
        if term.parametric and not any(isinstance(one, tuple) for one in term.basis.codings):  # type: ignore[attr-defined]
            table, _, weights = self.study.rows
            mean = term.transpose(table, weights / weights.sum())
        return values - mean @ coef[span]

    def terms(self, table: Table, coef: np.ndarray) -> np.ndarray:
        """Every term but the intercept at these rows, less its mean over the fitted rows."""
        fitted, _, weights = self.study.rows
        columns = []
        for term, span in self.model:
            if term.inputs:
                mean = term.transpose(fitted, weights / weights.sum()) @ coef[span]
                columns.append(term.evaluate(table, coef[span]) - mean)
        return np.reshape(columns, (len(columns), len(table[ROWS]))).T

    @cached_property
    def _named(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        """The parametric columns' names and positions, and what the smooths' means add."""
        names, positions = [], []
        for term, span in self.model:
            for name, position in zip(term.columns, range(span.start, span.stop), strict=False):
                if self.model.free[position] and (term.inputs or self.study.family.has_intercept):
                    names.append(name)
                    positions.append(position)
        added = np.zeros((len(names), self.model.size))
        for term, span in self.model:
            if term.centred:
                constant = np.zeros(self.model.size)
                constant[span.start] = 1
                added[:, span] = np.outer(
                    self.model.canonical(constant)[positions], self.means[span]
                )
        return names, np.array(positions, int), added

    def named(self, coef: np.ndarray) -> dict[str, Any]:
        """The parametric coefficients, as they are beside centred smooths."""
        names, positions, added = self._named
        return dict(zip(names, coef[positions] + added @ coef, strict=True))
