"""How the predictors vary between subjects that were not fitted.

A new level of ``re`` or ``fs`` predicts 0, as a typical subject does. Its own effect is unknown
and normal, with the variance that the term's penalty stands for.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from jaxgam.bases.base import scaled
from jaxgam.bases.random import ByLevel
from jaxgam.errors import warn
from jaxgam.fitting.inputs import largest_lam
from jaxgam.formula.terms import ROWS
from jaxgam.formula.variables import Table
from jaxgam.results.analysis import Analysis

FARTHEST = 8.0  # standard deviations, of a drawn effect; a t on few df would overflow a log link


class Variation(NamedTuple):
    """What new levels add to each predictor at each row. Both arrays have shape (K, n)."""

    variance: np.ndarray
    variance_error: np.ndarray  # roughly its standard error

    @property
    def df(self) -> np.ndarray:
        """Of the χ² whose relative error the estimated variance has; infinite if it is 0."""
        squares = np.where(self.variance > 0, self.variance_error**2, 0)
        return np.divide(
            2 * self.variance**2, squares, np.full(squares.shape, np.inf), where=squares > 0
        )

    def draws(self, count: int, rng: Generator) -> np.ndarray:
        """Effects of shape (K, n, count), from t distributions that allow for that error."""
        df = np.minimum(self.df, 1e6)[..., None]
        standardised = rng.standard_t(df, (*self.variance.shape, count))
        return np.sqrt(self.variance)[..., None] * standardised.clip(-FARTHEST, FARTHEST)


def coefficient_variances(analysis: Analysis, index: int, scale: float) -> np.ndarray:
    """The variance between levels of each of one level's coefficients, for a dispersion φ."""
    model = analysis.study.model
    basis, lam = model.terms[index].basis, analysis.solution.lam[model.slots[index]]
    assert isinstance(basis, ByLevel)
    return scale / (np.minimum(lam * basis.lam_unit, largest_lam(lam)) @ basis.block)


def variation(analysis: Analysis, table: Table, scale: float) -> Variation:
    """``scale`` is the dispersion as `Fit.scale` reports it."""
    model = analysis.study.model
    variance, squared_error = np.zeros((2, model.n_predictors, len(table[ROWS])))
    for j, term in enumerate(model.terms):
        if not (isinstance(term.basis, ByLevel) and (is_new := table[term.inputs[-1]] < 0).any()):
            continue
        if not analysis.solution.lam[model.slots[j]].all():
            warn(
                f"{term.label} has lam=0, so the variance of a new level is unknown, and left out."
            )
            continue
        columns = scaled(term.basis.values(term.covariates(table)), term.scale(table))
        variances = coefficient_variances(analysis, j, _penalty_scale(analysis, scale))
        of_term = is_new * (columns**2 @ variances)
        variance[term.predictor] += of_term
        squared_error[term.predictor] += 2 * of_term**2 / max(term.basis.levels - 1, 1)
    return Variation(variance, np.sqrt(squared_error))


def _penalty_scale(analysis: Analysis, scale: float) -> float:
    """The dispersion that divides the penalties. With ``ar1`` it is that of the innovations."""
    if not analysis.study.family.serial:
        return scale
    if analysis.has_rows:
        return scale * float(analysis.filter.unit)
    return analysis.solution.deviance / analysis.df_residual
