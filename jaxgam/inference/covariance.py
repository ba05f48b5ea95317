"""The Bayesian covariance ``φ (XᵀWX + S)⁻¹``, which allows for concurvity and for bias."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from scipy import linalg

from jaxgam.errors import check_size
from jaxgam.fitting.direct import information
from jaxgam.fitting.local_scoring import Start, make_inputs, set_up
from jaxgam.formula.layout import lay_out, pad_rows, padded_rows
from jaxgam.formula.model import Model
from jaxgam.formula.study import Study
from jaxgam.inference.equivalent import equivalent
from jaxgam.inference.solution import Solution

MAX_COVARIANCE = 6000


@partial(jax.jit, static_argnames="expected")
def _information(design: Any, family: Any, inputs: Any, eta: Any, expected: bool) -> tuple:
    problem, point = set_up(design, family, inputs)
    local = family.expand(
        family.refresh(problem.data, eta, point.theta), eta, point.theta, expected
    )
    cross = jax.vmap(design.transpose)(local.cross) * (not expected)
    return information(problem, eta, local.weights), cross, local.param_weights, local.weights


@dataclass(frozen=True, eq=False)
class Posterior:
    """Matrices are in the design's free coefficients; factors are in the model's.

    A factor F stands for the covariance ``F Fᵀ``.
    """

    model: Model  # with a stand-in for each term that has no small basis
    to_model: np.ndarray
    source: np.ndarray  # the model's position of each free coefficient
    gram: np.ndarray  # XᵀWX, less what the family's parameters take
    shapes: np.ndarray  # (m, p): the penalties' diagonals
    lam: np.ndarray
    chosen: np.ndarray  # (m,): which lams the data chose
    signal: np.ndarray  # XᵀWz
    weights: np.ndarray  # (K, n)
    pearson: float | None  # None where the dispersion is known to be 1

    @cached_property
    def root(self) -> np.ndarray:
        """R, with ``R Rᵀ = (XᵀWX + S)⁻¹``."""
        ridge = 1e-13 * np.abs(np.diag(self.gram)) + 1e-100
        try:
            lower = np.linalg.cholesky(self.gram + np.diag(self.lam @ self.shapes + ridge))
        except np.linalg.LinAlgError:
            raise ValueError(
                "The fit has no covariance: the likelihood is flat or not at a maximum in some "
                "direction. Look for separation, or for parameters that the data cannot tell apart."
            ) from None
        return linalg.solve_triangular(lower, np.eye(len(lower)), lower=True).T

    @cached_property
    def inverse(self) -> np.ndarray:
        return self.root @ self.root.T

    @cached_property
    def edf(self) -> np.ndarray:
        """Each coefficient's share of the trace of the fit."""
        return np.sum(self.inverse * self.gram, axis=1)

    @property
    def df_residual(self) -> float:
        return float(self.weights.shape[1] - self.edf.sum())

    @property
    def scale(self) -> float:
        if self.pearson is None:
            return 1.0
        return self.pearson / self.df_residual if self.df_residual > 1e-6 else np.nan

    @property
    def reference_df(self) -> float:
        """The degrees of freedom of t and F quantiles."""
        return 1e12 if self.pearson is None else self.df_residual

    def where(self, index: int) -> np.ndarray:
        """The positions of one term's free coefficients."""
        span = self.model.spans[index]
        return np.flatnonzero((self.source >= span.start) & (self.source < span.stop))

    @cached_property
    def factor(self) -> np.ndarray:
        """The covariance at the fitted lam."""
        return self.to_model @ self.root * np.sqrt(self.scale)

    @cached_property
    def corrected(self) -> np.ndarray:
        """With the first-order effect of the uncertainty in lam (Kass and Steffey 1989)."""
        if not (self.chosen.any() and self.scale > 0):
            return self.factor
        penalties = (self.lam[:, None] * self.shapes)[self.chosen]
        total, coef = self.lam @ self.shapes, self.inverse @ self.signal
        shares, pulls = penalties / np.where(total > 0, total, 1), penalties * coef
        slope = pulls @ coef / self.scale + np.sum(penalties * np.diag(self.inverse) - shares, 1)
        hessian = np.diag(slope) + shares @ shares.T - penalties @ self.inverse**2 @ penalties.T
        values, vectors = np.linalg.eigh(hessian / 2 - pulls @ self.inverse @ pulls.T / self.scale)
        # Where REML is nearly flat in log lam, a linear account of its effect means nothing.
        moves = self.inverse @ pulls.T @ vectors / np.sqrt(np.maximum(values, 0.05))
        return np.hstack([self.factor, self.to_model @ moves])


def _penalized(study: Study, solution: Solution) -> tuple[Model, np.ndarray]:
    """The model with a small penalized basis for every term, and its lam."""
    terms, lam = list(study.model.terms), [solution.lam[slot] for slot in study.model.slots]
    for j, term in enumerate(terms):
        if not term.basis.penalized:
            basis, lam[j] = equivalent(study, solution, j), np.ones(1)
            terms[j] = replace(term, basis=basis, lam=(1.0,), df=np.nan)
    return study.with_terms(terms).with_stand_ins(1200), np.concatenate(lam)


def posterior(study: Study, solution: Solution) -> Posterior:
    """The posterior of a fit, from the expected information where the family has one."""
    family, (table, y, prior), (model, lam) = study.family, study.rows, _penalized(study, solution)
    remedy = "Use a smaller k or fewer levels. Estimates, df and predictions need no covariance."
    check_size(model.size, MAX_COVARIANCE, "Coefficients for standard errors", remedy)
    layout = lay_out(model, table, "direct", family, rows=padded_rows(len(y)))
    design, lam = layout.design, layout.lam(lam)
    eta = pad_rows(solution.eta.T, design.rows).T
    with jax.enable_x64(True):
        start = Start(np.zeros(design.free.size), family.flatten(solution.params, float), lam)
        padded = pad_rows(y, design.rows), pad_rows(prior, design.rows, zero=True)
        inputs = make_inputs(design, family, *padded, 0 * eta, lam, start, np)
        expected = family.has_expected and family.information != "observed"
        gram, cross, own, weights = jax.device_get(
            _information(design, family, inputs, eta, expected)
        )
    free = np.asarray(design.free)
    gram = (gram - cross.T @ np.linalg.pinv(own) @ cross)[np.ix_(free, free)]
    weights = np.einsum("kkn->kn", weights)[:, : len(y)]
    to_model = layout.to_model(np.eye(free.size)[:, free])
    shapes = np.asarray(design.penalty)[:, free]
    lam = np.minimum(lam * np.asarray(design.lam_unit), 1e100)
    if model is study.model:
        signal = (gram + np.diag(lam @ shapes)) @ layout.to_design(solution.coef)[free]
    else:
        working = solution.score + weights * (solution.eta - study.offset(table))
        signal = to_model.T @ model.transpose(table, working)
    pearson = float(np.sum(solution.score**2 / np.where(weights > 0, weights, np.inf)))
    chosen = np.isnan(design.lam) & np.isnan(design.df)
    return Posterior(
        model,
        to_model,
        layout.source[free],
        gram,
        shapes,
        lam,
        chosen,
        signal,
        weights,
        pearson if family.has_scale else None,
    )
