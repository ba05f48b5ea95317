"""Fitting the members of `gam_many` a cohort at a time, and again where they need other knots."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jaxgam.batches.findings import Figures, Findings
from jaxgam.batches.packs import Cohort, Pack, stacks
from jaxgam.batches.responses import Responses
from jaxgam.estimation import knots, questions, screen
from jaxgam.estimation.estimate import KNOT_ROUNDS
from jaxgam.estimation.members import fit_members
from jaxgam.estimation.solution import solution_at
from jaxgam.estimation.stages import Options
from jaxgam.fitting.state import Status, solved
from jaxgam.formula.study import Study
from jaxgam.formula.terms import Term
from jaxgam.results.analysis import Analysis

FEWEST_REFITTED = 8  # members on other knots, for whom programs of their own are worth compiling


class Planned(NamedTuple):
    """A cohort that is still to be fitted."""

    study: Study
    positions: np.ndarray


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
            left = (
                one.take(~gone[one.positions]) if gone[one.positions].any() else one
                for one in self.cohorts
            )
            self.cohorts = [one for one in left if len(one.positions)]
            self.doubts = {i: messages for i, messages in self.doubts.items() if not gone[i]}
            self.findings.forget(gone)


def member(cohort: Cohort, slot: int, responses: Responses | None, options: Options) -> Analysis:
    """One member of a cohort, as a whole fit."""
    study = cohort.study
    if responses is not None:
        study = replace(responses.study_of(cohort.positions[slot]), model=study.model)
    return Analysis(study, solution_at(study, *(part[slot] for part in cohort.members)), options)


def packs(
    planned: Sequence[Planned | Cohort], responses: Responses | None, options: Options
) -> Iterator[tuple[list[int], Pack]]:
    """Packs, each with the positions in ``planned`` of what it holds."""
    if responses is None:
        yield from stacks([one.study for one in planned], options)
        return
    for place, one in enumerate(planned):
        differences = responses.among(one.positions)
        yield [place], Pack.on_one_design(one.study, differences, len(one.positions))


def fit_cohorts(
    planned: list[Planned], responses: Responses | None, options: Options, count: int
) -> Outcome:
    """As `estimate` does for one fit. Without ``responses``, each cohort is one group."""
    outcome = Outcome(Findings.empty(count))
    earlier: dict[int, _Earlier] = {}
    for _ in range(1 + KNOT_ROUNDS):
        fitted = [_accepted(one, earlier) for one in _fit_round(planned, responses, options)]
        outcome.drop([i for one in fitted for i in one.cohort.positions if i in earlier])
        asking: dict[Hashable, tuple[Study, list[int]]] = {}
        for cohort, figures, in_doubt in fitted:
            outcome.cohorts += [cohort] * bool(len(cohort.positions))
            outcome.findings.record(cohort.positions, figures)
            for slot in np.flatnonzero(in_doubt):
                position, fit = (
                    int(cohort.positions[slot]),
                    member(cohort, slot, responses, options),
                )
                retry = position not in earlier or earlier[position].grew
                terms, outcome.doubts[position] = knots.review(fit.study, fit.solution, retry)
                if terms == fit.study.model.terms:
                    continue
                key = position if responses is None else _knots_of(terms)
                if key not in asking:
                    asking[key] = cohort.study.with_terms(terms), []
                asking[key][1].append(position)
                grew = knots.grew(fit.study.model, asking[key][0].model)
                earlier[position] = _Earlier(fit.solution.status, grew)
        planned = []
        for study, positions in asking.values():
            if len(asking if responses is None else positions) < FEWEST_REFITTED:
                outcome.apart += positions
            else:
                planned.append(Planned(study, np.array(positions)))
    return outcome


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


def _fit_round(
    planned: list[Planned], responses: Responses | None, options: Options
) -> Iterator[_Fitted]:
    if responses is None:
        for places, pack in packs(planned, None, options):
            each = zip(places, pack.fit(options), strict=True)
            yield from examined(pack, [Cohort(*planned[i], members) for i, members in each], True)
        return
    for study, positions in planned:
        members = fit_members(study, options, responses.among(positions), len(positions))
        cohort, reviews = Cohort(study, positions, members), _leaves_k_open(study)
        if questions.compiles(study.model):
            ((_, pack),) = packs([cohort], responses, options)
            yield from examined(pack, [cohort], reviews)
        else:
            yield _Fitted(cohort, {}, solved(members.status) & reviews)


def _leaves_k_open(study: Study) -> bool:
    return any(term.growable for term in study.model.terms)


def examined(pack: Pack, cohorts: list[Cohort], reviews: bool) -> Iterator[_Fitted]:
    """The cohorts of a pack with their figures; if it ``reviews``, with their knots screened too."""
    probed = [screen.probed(one.study.model) if reviews else [] for one in cohorts]
    found, labels = pack.figures([one.members for one in cohorts], True, probed)
    start = 0
    for cohort, names in zip(cohorts, labels, strict=True):
        rows, start = slice(start, start + len(cohort.positions)), start + len(cohort.positions)
        fine = solved(cohort.members.status)
        in_doubt = np.zeros_like(fine)
        if found.probed is not None:
            in_doubt = screen.in_doubt(cohort.study.model, cohort.members.lam, found.probed[rows])
        yield _Fitted(cohort, names.of(found, rows, fine), in_doubt & fine)
