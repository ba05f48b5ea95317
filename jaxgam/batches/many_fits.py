"""Making `gam_many`'s result, from many responses on one design or from groups of rows."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np

from jaxgam.batches.batch import AsFit
from jaxgam.batches.cohorts import Cohort
from jaxgam.batches.groups import Groups, Read, stackable
from jaxgam.batches.kin import Kin
from jaxgam.batches.many import Alone, Many
from jaxgam.batches.packing import likeness
from jaxgam.batches.responses import Responses
from jaxgam.batches.rounds import Outcome, fit_cohorts
from jaxgam.batches.staged import is_staged
from jaxgam.errors import held_warnings, warn
from jaxgam.estimation.estimate import estimate
from jaxgam.estimation.members import report_failures, usable
from jaxgam.estimation.plans import Options
from jaxgam.families.resistant import base_of
from jaxgam.fitting.batch import Members
from jaxgam.fitting.state import Status
from jaxgam.formula.frames import Frame
from jaxgam.formula.study import Study
from jaxgam.results.analysis import Analysis
from jaxgam.runtime import progress, sizes

CHANCE_DOUBTS = 0.02  # so many of a batch may look doubtful by chance, and draw no warning


def of_responses(
    read: Read,
    frame: Frame,
    responses: Any,
    weights: Any,
    offset: Any,
    options: Options,
    missing: str,
    as_fit: AsFit,
) -> Many:
    """One batch for the columns of ``responses``; the weights and the offset may have columns."""
    given = {"responses": responses}
    if np.ndim(weights) == 2:
        given["weights"], weights = weights, None
    if np.ndim(offset) == 2:
        given["offset"], offset = offset, np.zeros(len(frame))
    study = read(frame, weights, offset)
    for name, matrix in given.items():
        frame.check_order(matrix, name)
        _check_columns(matrix, responses, name)
    columns = Responses.of(study, given, options, missing)
    study, count, unlike = columns.study, len(columns), columns.unlike_the_rest()

    def read_alone(index: int) -> Study:
        own = columns.own(index)
        alone = read(frame, own.get("weights", weights), own.get("offset", offset))
        column = {"responses": own["responses"][:, None]}
        one = Responses.of(alone, column, options, "raise")
        if fault := one.fault(0):
            raise ValueError(fault)
        return one.study_of(0)

    like = np.delete(np.arange(count), unlike)
    outcome = fit_cohorts([Cohort(study, like, columns)] * bool(len(like)), options, count)
    stuck = [i for i in _stuck(outcome) if not np.isnan(columns.study_of(i).rows.y).any()]
    alone = _fit_alone([*outcome.apart, *stuck], columns.study_of, outcome, options)
    with held_warnings():  # of terms that a member has lost, as NaN in the table shows
        alone |= _fit_alone(unlike.tolist(), read_alone, outcome, options)
    members = _summary(study, outcome, alone, columns.fault)
    names, kept = _column_names(responses) or tuple(map(str, range(count))), _kept(outcome)
    return Many(study, members, as_fit, names, options, columns, alone, **kept, _by=None)


def _column_names(matrix: Any) -> tuple[str, ...]:
    """Those of a frame or an Arrow table; none for an array."""
    return tuple(map(str, getattr(matrix, "column_names", getattr(matrix, "columns", ()))))


def _check_columns(matrix: Any, responses: Any, name: str) -> None:
    own, others = (_column_names(one) for one in (matrix, responses))
    if own != others and sorted(own) == sorted(others):
        raise ValueError(
            f"{name}= has the columns of responses= in another order. They are used by position, "
            f"so put them in the same order."
        )


def of_groups(
    groups: Groups,
    whole: Study,
    found: Iterable[tuple[np.ndarray, Kin]],
    options: Options,
    as_fit: AsFit,
) -> Many:
    """One fit for each group of rows."""
    names, kin = groups.by.levels, _kin(groups, found, options)
    unread = set(range(len(names))).difference(*(cohort.positions.tolist() for cohort in kin))
    read = {i: groups.attempt(i) for i in sorted(unread)}
    reasons = {i: study for i, study in read.items() if isinstance(study, str)}
    studies = {i: study for i, study in read.items() if isinstance(study, Study)}
    single = _with_company(studies, options)
    apart = studies.keys() - {int(cohort.positions[0]) for cohort in single}

    outcome = fit_cohorts([*kin, *single], options, len(names))

    def study_of(group: int) -> Study:
        return studies.get(group) or groups.study(group)

    alone = _fit_alone([*apart, *outcome.apart, *_stuck(outcome)], study_of, outcome, options)
    alone |= reasons
    groups.report_warnings()
    members, kept = _summary(whole, outcome, alone, lambda _: None), _kept(outcome)
    return Many(whole, members, as_fit, names, options, None, alone, **kept, _by=groups.by)


def _kept(outcome: Outcome) -> dict[str, Any]:
    """The fields of `Many` that come from the outcome."""
    cohorts = tuple(outcome.cohorts)
    return {"_together": cohorts, "_findings": outcome.findings, "_doubts": outcome.doubts}


def _kin(groups: Groups, found: Iterable[tuple[np.ndarray, Kin]], options: Options) -> list[Cohort]:
    """Each set of like groups, with the study of its first; none if they are too few."""
    cohorts = []
    for positions, kin in found:
        like = groups.attempt(positions[0])
        if isinstance(like, Study) and _is_plain(like, options):
            cohorts.append(Cohort(like, positions, kin=kin))
    return cohorts if sum(map(len, cohorts)) >= sizes.FEWEST_TOGETHER else []


def _is_plain(study: Study, options: Options) -> bool:
    """Whether one matrix, and one run of the direct solver, can serve for a group."""
    return stackable(study) and study.large is None and not is_staged(study, options)


def _with_company(studies: dict[int, Study], options: Options) -> list[Cohort]:
    """Of the groups that were read one by one, those that enough others are like."""
    alike: dict[Hashable, list[Cohort]] = {}
    for i, study in studies.items():
        if stackable(study):
            alike.setdefault(likeness(study, options), []).append(Cohort(study, np.array([i])))
    return [
        one
        for some in alike.values()
        if len(some) >= sizes.fewest_together(is_staged(some[0].study, options))
        for one in some
    ]


def _stuck(outcome: Outcome) -> list[int]:
    """The members that failed, and for which a fit of their own would try other starts."""
    return [
        int(position)
        for cohort in outcome.cohorts
        if base_of(cohort.study.family).is_users
        for position in cohort.positions[~usable(cohort.members.status)]
    ]


def _fit_alone(
    positions: Iterable[int], study_of: Callable[[int], Study], outcome: Outcome, options: Options
) -> Alone:
    """Fit some members one after another, in place of what the outcome has of them."""
    positions, alone = sorted(set(positions)), Alone()
    outcome.drop(positions)
    with progress.counter(len(positions)) as bar:
        for i in positions:
            try:
                alone[i] = fit = Analysis(*estimate(study_of(i), options), options)
                outcome.doubts[i] = fit.study.doubts
            except ValueError as error:
                alone[i] = str(error)
            bar.update()
    return alone


def _summary(
    whole: Study, outcome: Outcome, alone: Alone, fault: Callable[[int], str | None]
) -> Members:
    """How each member ended, in the terms of the whole study. It warns of what went wrong.

    ``fault`` may know what is wrong with a member's data.
    """
    count, model = outcome.findings.count, whole.model
    n_params = sum(np.size(value) for value in whole.family.params.values())
    summary = Members(
        coef=np.zeros((count, 0)),  # each is in its own model's
        theta=np.full((count, n_params), np.nan),
        lam=np.full((count, len(model.lam)), np.nan),
        deviance=np.full(count, np.nan),
        status=np.full(count, Status.NOT_FINITE.value),
        n_iter=np.zeros(count, int),
    )
    fits = [Cohort.of(fit, i) for i, fit in alone.items() if isinstance(fit, Analysis)]
    slots = model.curve_slots
    for cohort in (*outcome.cohorts, *fits):
        at, members = cohort.positions, cohort.members
        summary.deviance[at], summary.status[at] = members.deviance, members.status
        summary.n_iter[at] = members.n_iter
        if cohort.study.family.levels == whole.family.levels:
            summary.theta[at] = members.theta
        for label, own in cohort.study.model.curve_slots.items():
            if label in slots and own.stop - own.start == slots[label].stop - slots[label].start:
                summary.lam[at, slots[label]] = members.lam[:, own]

    reasons = {i: reason for i, reason in alone.items() if isinstance(reason, str)}
    report_failures(summary.status, reason=lambda i: reasons.get(i) or fault(i))
    doubtful = sorted(i for i, messages in outcome.doubts.items() if messages)
    if len(doubtful) > CHANCE_DOUBTS * count:
        first = f"Number {doubtful[0]}: {outcome.doubts[doubtful[0]][0]}"
        warn(f"{len(doubtful)} of {count} fits are doubtful. {first}")
    return summary
