"""Fitting the members of `gam_many` a cohort at a time, and again where they need other knots."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jaxgam.batches.cohorts import Cohort
from jaxgam.batches.findings import Figures, Findings
from jaxgam.batches.packing import fitted_packs, on_one_design
from jaxgam.batches.packs import Pack
from jaxgam.batches.staged import is_staged
from jaxgam.estimation import knots, screen
from jaxgam.estimation.estimate import KNOT_ROUNDS
from jaxgam.estimation.members import fit_members, usable
from jaxgam.estimation.plans import Options
from jaxgam.fitting.state import Status, solved
from jaxgam.formula.study import Study
from jaxgam.formula.terms import Term
from jaxgam.runtime import sizes


class _Fitted(NamedTuple):
    cohort: Cohort
    figures: Figures  # empty if no program found them
    in_doubt: np.ndarray  # which members' knots need a review


class _Earlier(NamedTuple):
    """Of a member that asked for other knots."""

    status: int
    grew: bool


@dataclass
class Outcome:
    """Each member's latest fit."""

    findings: Findings
    cohorts: list[Cohort] = field(default_factory=list)
    doubts: dict[int, tuple[str, ...]] = field(default_factory=dict)
    apart: list[int] = field(default_factory=list)  # the members that are better fitted one by one

    def drop(self, positions: Any) -> None:
        """Forget some members' fits."""
        gone = np.zeros(self.findings.count, bool)
        gone[positions] = True
        if gone.any():
            left = (one.take(~gone[one.positions]) for one in self.cohorts)
            self.cohorts = [one for one in left if len(one)]
            self.doubts = {i: messages for i, messages in self.doubts.items() if not gone[i]}
            self.findings.forget(gone)


def fit_cohorts(planned: list[Cohort], options: Options, count: int) -> Outcome:
    """As `estimate` does for one fit."""
    outcome = Outcome(Findings.empty(count))
    earlier: dict[int, _Earlier] = {}
    for _ in range(1 + KNOT_ROUNDS):
        fitted = [_accepted(one, earlier) for one in _fit_round(planned, options)]
        outcome.drop([i for one in fitted for i in one.cohort.positions if i in earlier])
        asking: dict[Hashable, Cohort] = {}
        for cohort, figures, in_doubt in fitted:
            outcome.cohorts += [cohort] * bool(len(cohort))
            outcome.findings.record(cohort.positions, figures)
            for slot in np.flatnonzero(in_doubt).tolist():
                position, fit = int(cohort.positions[slot]), cohort.member(slot, options)
                retry = position not in earlier or earlier[position].grew
                terms, outcome.doubts[position] = knots.review(fit.study, fit.solution, retry)
                if terms != fit.study.model.terms:
                    joined = _join(asking, cohort, fit.study, terms, position)
                    grew = knots.grew(fit.study.model, joined.study.model)
                    earlier[position] = _Earlier(fit.solution.status, grew)
        planned = []
        for one in asking.values():
            company = (
                len(one)
                if one.responses is not None
                else len(asking) * (not is_staged(one.study, options))
            )
            if company < sizes.FEWEST_TOGETHER:
                outcome.apart += one.positions.tolist()
            else:
                planned.append(one)
    return outcome


def _join(
    asking: dict[Hashable, Cohort], old: Cohort, own: Study, terms: Sequence[Term], position: int
) -> Cohort:
    """Put a member in the cohort for the knots that it asks for; a group is alone in its."""
    key, study = (position, own) if old.responses is None else (_knots_of(terms), old.study)
    if key not in asking:
        asking[key] = Cohort(study.with_terms(terms), np.zeros(0, int), old.responses)
    asking[key] = replace(asking[key], positions=np.append(asking[key].positions, position))
    return asking[key]


def _knots_of(terms: Sequence[Term]) -> Hashable:
    return tuple(term.basis.knots.tobytes() for term in terms if term.growable)  # type: ignore[attr-defined]


def _accepted(fitted: _Fitted, earlier: dict[int, _Earlier]) -> _Fitted:
    """Without the members that ended worse on their new knots than on the old."""
    if not earlier:
        return fitted
    cohort, status = fitted.cohort, fitted.cohort.members.status
    kept = (status == Status.CONVERGED) | (status == [earlier[i].status for i in cohort.positions])
    figures = {
        kind: {label: values[kept] for label, values in each.items()}
        for kind, each in fitted.figures.items()
    }
    return _Fitted(cohort.take(kept), figures, fitted.in_doubt[kept])


def _fit_round(planned: list[Cohort], options: Options) -> Iterator[_Fitted]:
    for pack in fitted_packs([one for one in planned if one.responses is None], options):
        yield from _examined(pack, reviews=True)
    for cohort in (one for one in planned if one.responses is not None):
        study = cohort.study
        members = fit_members(study, options, cohort.differences, len(cohort))
        cohort = replace(cohort, estimates=members)
        reviews = any(term.growable for term in study.model.terms)
        if cohort.compiles:
            yield from _examined(on_one_design(cohort), reviews)
        else:
            yield _Fitted(cohort, {}, solved(members.status) & reviews)


def _examined(pack: Pack, reviews: bool) -> Iterator[_Fitted]:
    """A pack's cohorts with their figures; if it ``reviews``, with their knots screened too."""
    found, labels = pack.figures(tests=True, probes=reviews)
    for cohort, names, rows in zip(pack.cohorts, labels, pack.spans, strict=True):
        model, status = cohort.study.model, cohort.members.status
        figures = names.of(found, rows, usable(status))
        in_doubt = reviews & screen.has_full_bands(model, figures["edf"])
        if found.probed is not None:
            in_doubt |= screen.in_doubt(model, np.asarray(found.probed)[rows])
        yield _Fitted(cohort, figures, in_doubt & solved(status))
