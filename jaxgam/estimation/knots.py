"""Judging each spline's knots after a fit, and changing their number where ``k`` was left open.

A cheap screen picks the splines that crowd their knots or leave a pattern. The pattern may be a
curve or dependent noise. So more knots must also predict blocks of rows that were left out: long
stretches where the noise is dependent, and short blocks where it is not.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxgam.bases.banded import BandedBasis
from jaxgam.bases.base import distinct
from jaxgam.bases.piecewise import PiecewiseBasis
from jaxgam.bases.surfaces import Tensor, ThinPlate
from jaxgam.estimation.knot_trials import STRETCHES, Gains, Trials, stretches_of
from jaxgam.estimation.residuals_along import Residuals
from jaxgam.estimation.solution import Solution, own_df
from jaxgam.fitting.state import Status, solved
from jaxgam.formula.model import Model
from jaxgam.formula.smooths import (
    AMPLE_ROWS,
    CROWDED,
    FEW_KNOTS,
    MANY_KNOTS,
    cubic_spline,
    spline_knots,
)
from jaxgam.formula.study import Study
from jaxgam.formula.terms import Term
from jaxgam.runtime.threads import in_threads

MAX_GROWN = 250
LIMITING = 0.9  # a term that uses this share of a given k may be limited by it
ROUGH_MARGIN = 0.97  # the rough df may fall this far short of the exact one
FULL_SURFACE = 0.95
PATTERN, FAINT_PATTERN = 3.0, 1.0  # normal scores
HIDING_ROWS = 10_000  # with more, dependence that matters leaves a pattern whatever the fit
EXACT_FIT = 1e-6  # residuals this small beside the predictor are rounding error

# The inflation of the variance, and its p-value, from which knots are tried on long stretches,
# and from which there is a warning. Where many rows share each value of x, the least roughness
# of the true curve shows as some inflation.
SUSPECTED, CERTAIN, TIED = (1.25, 1e-2), (1.3, 1e-3), (2.5, 1e-3)
RICHER = 1.25  # among ties, the test needs this many times the knots that the curve does

# Standard errors that a gain must exceed. Spare knots do no harm in independent noise.
TO_GROW, TO_GROW_IF_DEPENDENT, TO_WARN = 1.5, 2.0, 2.5


class Review(NamedTuple):
    terms: tuple[Term, ...]  # with the knots to fit next
    doubts: tuple[str, ...]  # of the fit as it stands


class _Verdict(NamedTuple):
    term: Term  # on the knots that it should have
    limited: bool = False  # by knots that may not grow
    dependent: bool = False  # the noise along its variable


class _Rung(NamedTuple):
    """Knots to try."""

    knots: np.ndarray
    size: int  # of the basis on them
    asked: int | None = None  # the count that gives them; None for those that the term has


def review(study: Study, solution: Solution, retry: bool = True) -> Review:
    """The knots that each term should have, and what a user should be told.

    Without ``retry``, a term that has lost knots is not tried on more again.
    """
    if not solved(solution.status) or _nothing_left(study, solution):
        return Review(study.model.terms, ())
    terms, doubts = (
        list(study.model.terms),
        [*_full_surfaces(study, solution), *_full_bands(study, solution)],
    )
    separated = solution.status == Status.SEPARATED  # then more knots would only sharpen a step
    for j, term in splines(study.model):
        if not (_is_open(study, term) or separated):
            terms[j], limited, _ = _review_given_lam(study, solution, j)
            doubts += [_limits(term)] if limited else []
    suspects, dependent = _suspects(study, solution), []
    for j, residuals in suspects.items():
        if retry or not was_shrunk(terms[j]):
            stretches = _stretches(study, j, suspects)
            verdict = _review_suspect(study, terms[j], residuals, stretches, separated)
        else:
            verdict = _Verdict(terms[j], dependent=_warns(residuals, terms[j].basis.size))
        terms[j] = verdict.term
        if verdict.dependent:
            dependent.append(study.encoding.variables[terms[j].inputs[0]].label)
        elif verdict.limited:
            doubts.append(_limits(study.model.terms[j]))
    terms = _shrinking_first(study.model.terms, terms)
    if dependent:
        doubts.append(_dependence_warning(dependent))
    return Review(tuple(terms), tuple(doubts))


def grew(before: Model, after: Model) -> bool:
    """Whether some term has more knots. What looked like dependent noise may then have gone."""
    pairs = zip(before.terms, after.terms, strict=True)
    return any(new.basis.size > old.basis.size for old, new in pairs)


def _shrinking_first(terms: Sequence[Term], revised: list[Term]) -> list[Term]:
    """While some term is chasing noise, what the others seem to gain from knots is in doubt."""
    pairs = list(zip(terms, revised, strict=True))
    if all(new.basis.size >= old.basis.size for old, new in pairs):
        return revised
    return [new if new.basis.size <= old.basis.size else old for old, new in pairs]


def splines(model: Model) -> Iterator[tuple[int, Term]]:
    """The splines whose knots could matter: no df target, and some penalty."""
    for j, term in enumerate(model.terms):
        penalized = term.basis.curve_lams and np.isnan(term.df) and term.lam[0] != 0
        if isinstance(term.basis, PiecewiseBasis) and term.basis.direct and penalized:
            yield j, term


def surfaces(model: Model) -> Iterator[tuple[int, Term]]:
    """The surfaces whose size could limit the smoothness that the data choose."""
    for j, term in enumerate(model.terms):
        chosen = any(map(math.isnan, term.lam)) and math.isnan(term.df)
        if isinstance(term.basis, Tensor | ThinPlate) and chosen and term.basis.size > 20:
            yield j, term


def _nothing_left(study: Study, solution: Solution) -> bool:
    """Whether the fit is exact, so that its residuals tell nothing."""
    variation = solution.eta - solution.eta.mean(axis=1, keepdims=True)
    size = np.sum(np.abs(solution.weights * variation))
    return bool(np.ptp(study.rows.y) == 0 or np.sum(np.abs(solution.score)) <= EXACT_FIT * size)


def _rough_df(study: Study, solution: Solution, index: int) -> float:
    """A term's df, as if its basis were orthonormal over the rows, which it nearly is."""
    term = study.model.terms[index]
    weights, scale = np.abs(solution.weights[term.predictor]), term.scale(study.rows.table)
    information = np.sum(weights) if scale is None else weights @ scale**2
    with np.errstate(invalid="ignore"):
        penalty = solution.lam[study.model.slots[index]] * term.basis.lam_unit @ term.basis.penalty
    return float(np.sum(information / (information + np.nan_to_num(penalty) + 1e-300)) - 1)


def _exceeds(study: Study, solution: Solution, index: int, df: float) -> bool:
    """Whether a term has more than ``df`` degrees of freedom."""
    return (
        _rough_df(study, solution, index) > ROUGH_MARGIN * df
        and own_df(study, solution, index) > df
    )


def _full_surfaces(study: Study, solution: Solution) -> Iterator[str]:
    for j, term in surfaces(study.model):
        size = term.basis.size
        if size < len(study.rows.y) and _exceeds(study, solution, j, FULL_SURFACE * size):
            yield f"{term.label} uses nearly all of its {size} coefficients. Raise k."


def _full_bands(study: Study, solution: Solution) -> Iterator[str]:
    for j, term in enumerate(study.model.terms):
        if isinstance(term.basis, BandedBasis) and np.isnan(term.df):
            spare = len(distinct(term.own_covariates(study.rows.table)[0])) > term.basis.size
            if spare and own_df(study, solution, j) > LIMITING * term.basis.size:
                yield _limits(term)


def _on_knots(study: Study, term: Term, count: int) -> Term:
    """The term on about ``count`` knots."""
    assert isinstance(term.basis, PiecewiseBasis)
    table = study.rows.table
    basis, _ = cubic_spline(term.own_covariates(table)[0], count, term.basis.period)
    changed = replace(term, basis=basis, lam=term.lam[:1])
    changed = changed.without_mean(table) if term.pinned else changed
    return changed.shrunk() if term.basis.selected else changed


def _rung(residuals: Residuals, count: int) -> _Rung:
    period = residuals.basis.period
    knots, _ = spline_knots(residuals.values, count, period)
    return _Rung(knots, len(knots) - bool(period), count)


def _doublings(term: Term, residuals: Residuals, own: _Rung) -> Iterator[_Rung]:
    """Twice the knots, for as long as that is allowed and adds any.

    A term that may not grow gets one doubling, to show whether its knots limit it.
    """
    size = own.size
    while (term.growable and 2 * size <= MAX_GROWN) or size == own.size <= MAX_GROWN:
        doubled = _rung(residuals, 2 * size)
        if doubled.size <= size:
            return
        yield doubled
        size = doubled.size


def _may_grow(term: Term) -> bool:
    return term.growable and 2 * term.basis.size <= MAX_GROWN


def crowded_df(term: Term) -> float:
    """With more df than this, a spline should have more knots, or is limited by those it has."""
    return (CROWDED if _may_grow(term) else LIMITING) * (term.basis.size - 1)


def _limits(term: Term) -> str:
    return (
        f"k={term.basis.size} limits {term.label}: the data ask for a curve that its knots cannot "
        'follow. Raise k, or use k="all".'
    )


def _is_open(study: Study, term: Term) -> bool:
    """Whether the residuals should judge its knots; serial errors are meant to leave a pattern."""
    return bool(np.isnan(term.lam[0])) and not study.family.serial


def _review_given_lam(study: Study, solution: Solution, index: int) -> _Verdict:
    """Then the knots need only be enough for the df that lam implies."""
    term = study.model.terms[index]
    crowded = _exceeds(study, solution, index, crowded_df(term))
    if not crowded or len(Residuals.of(study, solution, index).values) <= term.basis.size:
        return _Verdict(term)
    if _may_grow(term):
        return _Verdict(_on_knots(study, term, 2 * term.basis.size))
    return _Verdict(term, limited=True)


def _suspects(study: Study, solution: Solution) -> dict[int, Residuals]:
    """The residuals of the splines that need a closer look, by position.

    A spline with more df than a few knots give may have absorbed dependent noise, and so hidden
    it. These are looked at too, if that is so of any.
    """
    open_splines = {j: term for j, term in splines(study.model) if _is_open(study, term)}

    def screen(index: int) -> tuple[Residuals | None, bool]:
        """A spline's residuals if it is a suspect or wiggly, and whether it is a suspect."""
        term, df = open_splines[index], _rough_df(study, solution, index)
        residuals = Residuals.of(study, solution, index)
        suspect = was_shrunk(term) or _is_strained(term, residuals, df)
        return (residuals if suspect or (term.growable and df > FEW_KNOTS) else None), suspect

    suspects: dict[int, Residuals] = {}
    wiggly: dict[int, Residuals] = {}
    screened = in_threads(screen, list(open_splines), len(study.rows.y))
    for j, (residuals, suspect) in zip(open_splines, screened, strict=True):
        if residuals is not None:
            (suspects if suspect else wiggly)[j] = residuals
    tested = [*suspects.values(), *(one for one in wiggly.values() if len(one.x) < HIDING_ROWS)]
    return suspects | wiggly if any(_is_dependent(one, SUSPECTED) for one in tested) else suspects


def was_shrunk(term: Term) -> bool:
    return term.growable and term.basis.size <= MANY_KNOTS


def _is_strained(term: Term, residuals: Residuals, df: float) -> bool:
    """Whether a spline crowds its knots or leaves a pattern.

    A curve that turns faster than its knots is fitted as a line, so its df gives no hint.
    """
    coarse, fine = residuals.patterns()
    crowded = df > crowded_df(term)
    if len(residuals.x) > AMPLE_ROWS:
        crowded = crowded and coarse > FAINT_PATTERN
    return crowded or max(coarse, fine) > PATTERN


def _is_dependent(residuals: Residuals, bar: tuple[float, float]) -> bool:
    inflation, p_value = TIED if residuals.tied else bar
    return residuals.noise.inflation > inflation and residuals.noise.p_value < p_value


def _warns(residuals: Residuals, size: int) -> bool:
    """Whether dependence is certain, beside a curve that needs a basis of this size."""
    unclear = residuals.tied and RICHER * size > residuals.noise.knots
    return _is_dependent(residuals, CERTAIN) and not unclear


def _stretches(study: Study, index: int, suspects: dict[int, Residuals]) -> np.ndarray | None:
    """Long blocks of a spline's rows, or None if the noise seems independent.

    They run along its own variable, the one with the most dependent noise, or the table. Evidence
    that once took knots away stands, lest the rounds go to and fro.
    """
    own = suspects[index]
    dependent = [j for j, one in suspects.items() if _is_dependent(one, SUSPECTED)]
    if index in dependent:
        return own.bins(STRETCHES)
    if dependent:
        worst = max(dependent, key=lambda j: suspects[j].noise.inflation)
        return stretches_of(study.rows.table[study.model.terms[worst].inputs[0]][own.rows])
    if own.follow_row_order():
        return np.arange(len(own.x)) * min(STRETCHES, len(own.x)) // len(own.x)
    return own.bins(STRETCHES) if was_shrunk(study.model.terms[index]) else None


def _review_suspect(
    study: Study, term: Term, residuals: Residuals, stretches: np.ndarray | None, separated: bool
) -> _Verdict:
    own = _Rung(residuals.basis.knots, term.basis.size)
    may_shrink = term.growable and not was_shrunk(term) and stretches is not None
    fewer = [_rung(residuals, FEW_KNOTS)] if may_shrink else []
    ladder = [*fewer, own, *([] if separated else _doublings(term, residuals, own))]
    trials = Trials.of(residuals, [rung.knots for rung in ladder])
    if stretches is None:
        gains = trials.across_short_blocks()
        chosen = _enough(ladder, trials, gains, len(residuals.x))
    else:
        gains = trials.across_stretches(stretches)
        chosen = ladder[_fewest(gains, TO_GROW_IF_DEPENDENT)]

    now = len(fewer)
    # A gain below the variance that the term already has is not worth a warning.
    matters = gains.beyond(TO_WARN) & (gains.gain > trials.variance * term.basis.size)
    count = chosen.asked if term.growable and chosen.size <= MAX_GROWN else None
    return _Verdict(
        _on_knots(study, term, count) if count else term,
        limited=bool(matters[now, now:].any()) and not _may_grow(term),
        dependent=_warns(residuals, chosen.size),
    )


def _fewest(gains: Gains, errors: float) -> int:
    """The first basis that no later one clearly beats."""
    return int(np.argmin(np.triu(gains.beyond(errors)).any(axis=1)))


def _enough(ladder: list[_Rung], trials: Trials, gains: Gains, rows: int) -> _Rung:
    """In independent noise: if more knots gain at all, enough of them not to be crowded."""
    step = _fewest(gains, TO_GROW)
    if step == 0 or rows > AMPLE_ROWS:
        return ladder[step]
    for rung, candidate in zip(ladder[step:], trials.candidates[step:], strict=True):
        if candidate.df <= CROWDED * (rung.size - 1):
            return rung
    return ladder[-1]


def _dependence_warning(names: list[str]) -> str:
    along = ", ".join(map(repr, dict.fromkeys(names)))
    return (
        f"The residuals are dependent along {along}: autocorrelated, or clustered. So standard "
        "errors and p-values are too small, and a smooth may follow the noise. If the rows come "
        "in groups, add re(group). For a series, add ar1(time) if it is Gaussian. Or give the "
        "trend a df, and take bands from fit.bootstrap(n, seed=0, block=...), or with cluster=."
    )
