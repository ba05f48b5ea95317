"""Tests on one fit: of each term, and of several terms together."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from jaxgam.bases.shaped import ShapedBasis
from jaxgam.estimation.large_questions import tested
from jaxgam.estimation.questions import random_lams
from jaxgam.estimation.solution import Solution
from jaxgam.formula.study import Study
from jaxgam.inference import eliminated, large_test, spectrum, tails, term_tests
from jaxgam.inference.covariance import tests_df
from jaxgam.inference.term_tests import FitContext, Outcome
from jaxgam.results.nearby import correlation_effects, likelihood_of
from jaxgam.results.posterior import Posterior, on_host, run_compiled
from jaxgam.runtime.programs import MOSTLY_PRODUCTS, quick_jit
from jaxgam.runtime.threads import blas_threads_for

DEPENDENT = 1e-7  # a standardised combination that is this near to others' span repeats them

_gain = quick_jit(eliminated.gain, effort=MOSTLY_PRODUCTS)
_shaped_statistics = quick_jit(spectrum.statistics, effort=MOSTLY_PRODUCTS)


class JointTest(NamedTuple):
    """A test that some terms are all zero.

    ``statistic`` is on the scale of a χ² with ``df`` degrees of freedom, so ``statistic / df`` is
    the F ratio. ``p_value`` also allows for an estimated scale or variance, and for choosing lam.
    """

    statistic: float
    df: float
    p_value: float


NO_TEST = JointTest(np.nan, 0.0, np.nan)


@dataclass(frozen=True, eq=False)
class Hypotheses:
    """Terms are given by their positions in the model."""

    study: Study
    solution: Solution
    posterior: Posterior
    estimate: np.ndarray  # the reported vector of the study's own model

    @cached_property
    def _context(self) -> FitContext:
        posterior, design = self.posterior, self.posterior.layout.design
        is_random = random_lams(posterior.layout)
        parts: Any = (
            posterior.lam[:, None] * design.penalty * design.free,
            posterior.design.scale,
            tests_df(self.study.family, posterior.design, posterior.model.n_predictors),
            None if is_random is None else is_random * posterior.design.lam_errors,
            likelihood_of(self.study, self.solution, posterior),
            correlation_effects(self.study, self.solution, posterior),
        )
        return FitContext(*parts)

    def p_values(self, index: int) -> tuple[float, float | None]:
        """A term's test against zero, and against its lines if it has both those and curves."""
        whole, beyond_lines = self._of_term(index)
        return whole.p_value, beyond_lines.p_value if beyond_lines else None

    def _of_term(self, index: int) -> tuple[JointTest, JointTest | None]:
        posterior = self.posterior
        estimated = posterior.model.tested(index)
        if not estimated.any():
            return NO_TEST, None
        if posterior.is_large(index):
            return self._of_large(index)
        if posterior.penalty(index).any():
            return self._of_smooth(index)
        estimate = self.estimate[self.study.model.spans[index]][estimated]
        factor = posterior.factor[posterior.model.spans[index]][estimated]
        return self._wald(estimate, factor, posterior.tested_rows(index)), None

    def _wald(self, estimate: np.ndarray, factor: np.ndarray, rows: np.ndarray) -> JointTest:
        marginal = partial(self.posterior.marginal, rows)
        test = on_host(term_tests.wald_test, self._context, estimate, factor @ factor.T, marginal)
        return JointTest(*map(float, test))

    def _of_large(self, index: int) -> tuple[JointTest, JointTest | None]:
        """The statistic is that of a χ² on the term's edf with the same p-value."""
        posterior = self.posterior
        asked, gain = tested(posterior.layout, index), partial(run_compiled, _gain)
        fit = posterior.lam, posterior.scale, self._context.reference_df
        p_values = on_host(large_test.p_values, posterior.large, asked, *fit, gain)
        df = max(float(posterior.edf[posterior.model.spans[index]].sum()), 1.0)
        whole, beyond = (JointTest(float(special.chdtri(df, p)), df, float(p)) for p in p_values)
        return whole, beyond if asked.line.any() else None

    def _spectra(self, index: int) -> tuple[list[np.ndarray], list[spectrum.Spectrum], Any]:
        """The penalties at whose multiples a smooth is tested, their spectra, and its fitted df.

        A term with several lams is tested at fixed ratios of them, if the data chose them.
        """
        posterior, basis = self.posterior, self.posterior.model.terms[index].basis
        marginal, at_fitted_lam = posterior.smooth(index)
        penalties = list(posterior.model.tested_lams(index) @ basis.penalty)
        if not penalties:
            return [posterior.penalty(index)], [at_fitted_lam], None
        fitted_df = posterior.edf[posterior.model.spans[index]][~basis.flat].sum()
        spectra = [posterior.spectrum_at(index, marginal, penalty) for penalty in penalties]
        return penalties, spectra, fitted_df

    def _of_smooth(self, index: int) -> tuple[JointTest, JointTest | None]:
        model, basis = self.posterior.model, self.study.model.terms[index].basis
        (marginal, _), (_, spectra, fitted_df) = self.posterior.smooth(index), self._spectra(index)
        outcomes = []
        for directions in spectra:
            multiples = on_host(
                spectrum.tested_multiples, directions, model.chooses(index), fitted_df
            )
            shrinkage = on_host(spectrum.shrinkage_at, directions, multiples)
            if isinstance(basis, ShapedBasis):
                constraints = basis.constraints[:, model.estimated(index)]
                statistics = run_compiled(_shaped_statistics, directions, shrinkage, constraints)
            else:
                statistics = spectrum.statistics(directions, shrinkage)
            test = marginal, directions, shrinkage, statistics
            outcomes.append(on_host(term_tests.smooth_test, self._context, *test))
        whole, beyond = (_combined([_row(outcome, row) for outcome in outcomes]) for row in (0, 1))
        return whole, beyond if spectra[0].is_line.any() and spectra[0].is_curve.any() else None

    def of_terms(self, indices: Sequence[int]) -> JointTest:
        """The test that these terms are all zero."""
        model = self.posterior.model
        indices = [j for j in indices if model.tested(j).any()]
        if len(indices) < 2:
            return self._of_term(indices[0])[0] if indices else NO_TEST
        lines = [np.arange(span.start, span.start + term.basis.n_lines) for term, span in model]
        tested_lines = [lines[j][model.estimated(j)[: len(lines[j])]] for j in indices]
        smooths = [j for j in indices if len(lines[j]) < model.terms[j].basis.size]
        return self.of_hypothesis(self._unit_rows(np.concatenate(tested_lines)), smooths)

    def _unit_rows(self, positions: np.ndarray) -> np.ndarray:
        """The combinations that read these entries of the reported vector."""
        return 1.0 * (positions[:, None] == np.arange(len(self.posterior.factor)))

    def of_hypothesis(self, combinations: np.ndarray, smooths: Sequence[int]) -> JointTest:
        """The test that combinations of the reported lines, and these terms' curves, are all 0.

        An eliminated term is tested apart, and the two p-values are joined.
        """
        posterior, model = self.posterior, self.posterior.model
        tests = [self._of_large(j) for j in smooths if posterior.is_large(j)]
        parts = [beyond or whole for whole, beyond in tests]
        smooths = [j for j in smooths if not posterior.is_large(j)]
        for j in smooths:  # a line that select= penalizes counts in full, as in the term's own test
            basis = model.terms[j].basis
            selected = basis.flat & (np.arange(basis.size) >= basis.n_lines)
            lines = self._unit_rows(model.spans[j].start + np.flatnonzero(selected))
            combinations = np.vstack([combinations, lines])
        combinations = combinations[_independent(combinations @ posterior.root)]
        rows = combinations @ posterior.to_reported
        if len(smooths) == 1 and (alone := self._as_one_term(combinations, smooths[0])):
            parts.append(alone)
        elif smooths:
            with blas_threads_for(len(rows) + sum(model.terms[j].basis.size for j in smooths)):
                parts.append(self._of_smooths(rows, smooths))
        elif len(rows):
            estimate = combinations @ self._estimate_in_covariance_model()
            parts.append(self._wald(estimate, combinations @ posterior.factor, rows))
        return _combined(parts) if parts else NO_TEST

    def _curves(self, index: int) -> np.ndarray:
        """Which of a smooth's coefficients are its curves."""
        model = self.posterior.model
        return model.estimated(index) & ~model.terms[index].basis.flat

    def _estimate_in_covariance_model(self) -> np.ndarray:
        """The reported vector, with the estimate of each stand-in in the place of its term's."""
        vector = self.posterior.mean
        for (term, span), (other, place) in zip(
            self.study.model, self.posterior.model, strict=True
        ):
            if term.basis is other.basis:
                vector[place] = self.estimate[span]
        return vector

    def _as_one_term(self, combinations: np.ndarray, index: int) -> JointTest | None:
        """The summary's test, if the hypothesis is that one smooth is zero or a line."""
        model, (whole, beyond) = self.posterior.model, self._of_term(index)
        if not len(combinations) and beyond:
            return beyond
        lines = model.spans[index].start + np.flatnonzero(
            model.estimated(index) & ~self._curves(index)
        )
        others = np.delete(combinations, lines, axis=1) @ np.delete(self.posterior.root, lines, 0)
        errors = np.linalg.norm(combinations @ self.posterior.root)
        is_whole = len(combinations) == len(lines) and np.linalg.norm(others) <= DEPENDENT * errors
        return whole if is_whole else None

    def _of_smooths(self, line_rows: np.ndarray, smooths: Sequence[int]) -> JointTest:
        """The joint test at three sets of lams: each term's least, middle and greatest df."""
        posterior, model = self.posterior, self.posterior.model
        curve_rows = [posterior.to_reported[model.spans[j]][self._curves(j)] for j in smooths]
        marginal = posterior.marginal(np.vstack([line_rows, *curve_rows]), smooths)
        is_line = np.arange(len(marginal.gram)) < len(line_rows)
        penalties = [np.zeros((3, len(line_rows)))]
        for j in smooths:
            (penalty, *_), (directions, *_), fitted_df = self._spectra(j)
            multiples = on_host(spectrum.tested_multiples, directions, model.chooses(j), fitted_df)
            penalties.append(np.outer(multiples, penalty[self._curves(j)]))
        tests = []
        for penalty in np.hstack(penalties):
            directions = on_host(spectrum.spectrum, marginal, penalty, is_line, len(line_rows))
            shrinkage = on_host(spectrum.shrinkage_at, directions, np.ones(1))
            test = marginal, directions, shrinkage, spectrum.statistics(directions, shrinkage)
            tests.append(_row(on_host(term_tests.smooth_test, self._context, *test), 0))
        return _combined(tests)


def _row(outcome: Outcome, row: int) -> JointTest:
    return JointTest(*(float(field[row]) for field in outcome))


def _combined(tests: Sequence[JointTest]) -> JointTest:
    """The most significant of several tests of one hypothesis, with a p-value for them all."""
    if len(tests) == 1:
        return tests[0]
    p_values = np.array([test.p_value for test in tests])
    joined = float(on_host(tails.cauchy_rule, p_values))
    return tests[int(np.argmin(p_values))]._replace(p_value=joined)


def _independent(factor: np.ndarray) -> np.ndarray:
    """The rows of a covariance factor that the others do not determine."""
    if not len(factor):
        return np.zeros(0, int)
    errors = np.linalg.norm(factor, axis=1, keepdims=True)
    triangle, order = linalg.qr(
        (factor / np.where(errors > 0, errors, 1)).T, mode="r", pivoting=True
    )
    return np.sort(order[: np.sum(np.abs(np.diagonal(triangle)) > DEPENDENT)])
