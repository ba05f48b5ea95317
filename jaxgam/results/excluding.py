"""A fit with some of its terms left out, as for the population instead of a subject."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from jaxgam.bases.base import Basis, Covariates
from jaxgam.estimation.functionals import Functionals
from jaxgam.formula.model import Model
from jaxgam.results.analysis import Analysis
from jaxgam.results.labels import Labels, positions
from jaxgam.results.posterior import Uncertainty


@dataclass(frozen=True, eq=False)
class _Absent(Basis):
    """Zero whatever its coefficients, and a function of no variable."""

    penalty: np.ndarray

    def matrix(self, x: Covariates, derivative: int = 0) -> sparse.csr_array:
        return sparse.csr_array((len(x[0]), self.size))


def _without(model: Model, gone: frozenset[int]) -> Model:
    terms = list(model.terms)
    for j in gone:
        absent = _Absent(np.zeros((0, terms[j].basis.size)))
        terms[j] = replace(terms[j], inputs=(), by=None, level=None, basis=absent)
    return replace(model, terms=tuple(terms))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Part(Analysis):
    """It serves predictions and their bands. A smooth that is gone leaves its mean behind."""

    whole: Analysis
    gone: frozenset[int]

    @cached_property
    def functionals(self) -> Functionals:
        return replace(self.whole.functionals, model=self.study.model)

    @cached_property
    def estimate(self) -> np.ndarray:
        return self.whole.estimate

    @cached_property
    def uncertainty(self) -> Uncertainty:
        whole = self.whole.uncertainty
        model = _without(whole.functionals.model, self.gone)
        return whole._replace(functionals=replace(whole.functionals, model=model))

    @cached_property
    def scale(self) -> float:
        return self.whole.scale

    @cached_property
    def df_residual(self) -> float:
        return self.whole.df_residual

    @property
    def has_rows(self) -> bool:
        return self.whole.has_rows


def excluding(analysis: Analysis, labels: Labels | None) -> Analysis:
    """The analysis without the terms that the labels stand for."""
    if labels is None:
        return analysis
    model, gone = analysis.study.model, positions(analysis.study, labels)
    study = replace(analysis.study, model=_without(model, frozenset(gone)))
    solution = analysis.solution._replace(coef=analysis.estimate[: model.size])
    return _Part(study, solution, analysis.options, whole=analysis, gone=frozenset(gone))
