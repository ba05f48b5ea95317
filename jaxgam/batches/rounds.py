"""Fitting the members of `gam_many` a cohort at a time, and again where they need other knots."""

from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import Future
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
from jaxgam.estimation.solution import Solution
from jaxgam.fitting.state import Status, solved
from jaxgam.formula.study import Study
from jaxgam.formula.terms import Term
from jaxgam.runtime import sizes, threads

WAITING_ROWS = 2_000_000  # in all, of the members that wait for a review


class _Fitted(NamedTuple):
    cohort: Cohort
    figures: Figures  # empty if no program found them
    in_doubt: np.ndarray  # which members' knots need a review


class _Earlier(NamedTuple):
    """Of a member that asked for other knots."""

    status: int
    grew: bool


class _Reviewed(NamedTuple):
    cohort: Cohort
    position: int
    status: int
    study: Study  # a group's own, or that of all the responses
    found: knots.Review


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
        asking: dict[Hashable, Cohort] = {}
        for cohort, position, status, study, found in _reviewed(planned, options, earlier, outcome):
            outcome.doubts[position] = found.doubts
            if found.terms != study.model.terms:
                joined = _join(asking, cohort, study, found.terms, position)
                earlier[position] = _Earlier(status, knots.grew(study.model, joined.study.model))
        planned = []
        for one in asking.values():
            if _company(one, len(asking), options) < sizes.FEWEST_TOGETHER:
                outcome.apart += one.positions.tolist()
            else:
                planned.append(one)
    return outcome


def _reviewed(
    planned: list[Cohort], options: Options, earlier: dict[int, _Earlier], outcome: Outcome
) -> list[_Reviewed]:
    """Fit a round into the outcome. Members in doubt are reviewed while the next are fitted."""

    def review(cohort: Cohort, position: int, study: Study, solution: Solution) -> _Reviewed:
        found = knots.review(study, solution, position not in earlier or earlier[position].grew)
        kept = study if cohort.responses is None else cohort.study
        return _Reviewed(cohort, position, solution.status, kept, found)

    with threads.helper() as helper:
        reviews: list[Future[_Reviewed]] = []
        for fitted in _fit_round(planned, options):
            cohort, figures, in_doubt = _accepted(fitted, earlier)
            outcome.drop([i for i in cohort.positions if i in earlier])
            outcome.cohorts += [cohort] * bool(len(cohort))
            outcome.findings.record(cohort.positions, figures)
            most_waiting = 1 + WAITING_ROWS // len(cohort.study.rows.y)
            for slot in np.flatnonzero(in_doubt).tolist():
                if len(reviews) >= most_waiting:
                    reviews[-most_waiting].result()
                fit = cohort.fit_of(slot)  # its program would queue behind the next members'
                reviews.append(helper.submit(review, cohort, int(cohort.positions[slot]), *fit))
        return [one.result() for one in reviews]


def _company(cohort: Cohort, cohorts: int, options: Options) -> int:
    """How many members might share its programs, when so many cohorts ask for other knots."""
    if cohort.responses is not None:
        return len(cohort)
    return 0 if is_staged(cohort.study, options) else cohorts


def _join(
    asking: dict[Hashable, Cohort], old: Cohort, study: Study, terms: Sequence[Term], position: int
) -> Cohort:
    """Put a member in the cohort for the knots that it asks for; a group is alone in its."""
    key = position if old.responses is None else _knots_of(terms)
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
    for whole in (one for one in planned if one.responses is not None):
        study = whole.study
        reviews = any(term.growable for term in study.model.terms)
        parts = sizes.parts_of_run(len(whole), len(study.rows.y)) if reviews else 1
        for positions in np.array_split(whole.positions, parts):
            cohort = replace(whole, positions=positions)
            members = fit_members(study, options, cohort.differences, len(cohort))
            cohort = replace(cohort, estimates=members)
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
