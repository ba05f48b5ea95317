"""What a program needs to report on members whose terms enter the covariance by stand-ins."""

from typing import Any

import numpy as np

from jaxgam.bases.shaped import ShapedBasis
from jaxgam.batches.cohorts import Cohort
from jaxgam.estimation import stand_ins
from jaxgam.estimation.layout import Layout
from jaxgam.estimation.members import usable
from jaxgam.estimation.stacks import padded_arguments
from jaxgam.fitting.batch import Members
from jaxgam.formula.model import Model
from jaxgam.formula.study import Study
from jaxgam.inference.stand_ins import RANK_STEP, Fitted, Local, StandIns, probes_for
from jaxgam.runtime.sizes import pad_rows

DF_MARGIN = 2  # by which another member's df may exceed those of the one with the least span

Ranks = dict[int, int]  # the modes of each smoother that has no penalty, by its position


def ranks_for(cohorts: list[Cohort]) -> Ranks:
    """Enough for nearly every member of some like cohorts; any other is reported on alone."""
    if not (terms := stand_ins.local_terms(cohorts[0].study.model)):
        return {}
    fitted = [(one, slot) for one in cohorts for slot in np.flatnonzero(usable(one.members.status))]

    def rank(index: int) -> int:
        def width(member: tuple[Cohort, Any]) -> float:
            cohort, slot = member
            return cohort.members.lam[slot, cohort.study.model.slots[index]].prod()

        cohort, slot = min(fitted, key=width)
        return stand_ins.rank_of(*cohort.fit_of(int(slot)), index, DF_MARGIN)

    return {j: rank(j) if fitted else RANK_STEP for j in terms}


def blank_model(study: Study, ranks: Ranks) -> Model:
    """The penalized model, with zeros where each member will put its own modes."""
    bases = {j: study.model.terms[j].basis for j in ranks}
    blanks = {
        j: stand_ins.on_modes(bases[j], np.zeros((bases[j].size, rank)), np.ones(rank))
        for j, rank in ranks.items()
    }
    return stand_ins.penalized_model(study, blanks, study.large)


def describe(study: Study, layout: Layout) -> StandIns:
    """``layout`` is of the study's `blank_model`."""
    model, design = layout.model, layout.design
    ends = np.cumsum([stack.count * stack.smoother.size for stack in design.stacks])
    smoothers = []
    for j in stand_ins.local_terms(study.model):
        term, blank = study.model.terms[j], model.terms[j].basis
        smoother = term.basis.smoother(*padded_arguments(term, study.rows.table, design.rows))
        first = np.argmax(layout.source == model.spans[j].start + blank.n_lines)
        probes = probes_for(smoother.size, blank.size - blank.n_lines)
        places: Any = np.array([first, model.slots[j].start], np.int32)
        stack = int(np.searchsorted(ends, first, "right"))
        smoothers.append(Local(smoother, probes, *places, stack))  # type: ignore[arg-type, call-arg]
    on_model: Any = np.pad(stand_ins.constraints(study.model, model), ((0, 0), (0, 1)))
    return StandIns(tuple(smoothers), on_model[:, layout.source] * design.free)


def in_blank_model(cohort: Cohort, model: Model) -> Members:
    """The estimates, centred; a stand-in with coefficients of its own has zeros."""
    exact, members, vectors = cohort.study.model, cohort.members, cohort.reported
    coef = np.zeros((len(cohort), model.size))
    for (term, span), (other, place) in zip(exact, model, strict=True):
        if other.basis is term.basis or isinstance(term.basis, ShapedBasis):
            coef[:, place] = vectors[span].T
    return members._replace(coef=coef, lam=stand_ins.penalized_lam(exact, members.lam))


def fitted(cohort: Cohort, slots: np.ndarray, described: StandIns, rows: int) -> Fitted:
    """Of some members, along a first axis, and padded to so many rows."""
    model, coef, lam = cohort.study.model, cohort.members.coef[slots], cohort.members.lam[slots]
    terms = model.evaluate(cohort.study.rows.table, coef.T).swapaxes(0, 1)
    smooths = []
    for j, local in zip(stand_ins.local_terms(model), described.smoothers, strict=True):
        own = pad_rows(coef[:, model.spans[j]].T, local.smoother.size, zero=True).T
        smooths.append((lam[:, model.slots[j]] * model.terms[j].basis.lam_unit, own))
    parts: Any = (
        pad_rows(terms, rows).T,
        coef @ stand_ins.constraints(model, model).T,
        tuple(smooths),
    )
    return Fitted(*parts)
