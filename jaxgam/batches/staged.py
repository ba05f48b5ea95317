"""Fitting groups together where that takes backfitting, perhaps after a stage that chooses lam."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxgam.batches.cohorts import Cohort
from jaxgam.estimation.functionals import anchored
from jaxgam.estimation.layout import Layout, lay_out, padded_inputs
from jaxgam.estimation.plans import Options, Stage, plan
from jaxgam.estimation.stacks import padded_arguments, stack_padded
from jaxgam.estimation.stages import cast
from jaxgam.estimation.starts import continuing
from jaxgam.fitting.batch import Job, Members, fit_batch
from jaxgam.fitting.state import solved
from jaxgam.formula.study import Study
from jaxgam.runtime import sizes

Done = tuple[Stage, Members]  # one group's stage and its estimates, with no first axis


def is_staged(study: Study, options: Options) -> bool:
    """Whether a fit is more than one run of the direct solver, on the design of its reports."""
    stages = [(stage.solver, stage.large) for stage in plan(study, options)]
    return stages != [("direct", study.large)]


def _shapes(tree: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(tree)
    return structure, *map(np.shape, leaves)


def smoother_shapes(study: Study) -> Hashable:
    """Smoothers cannot be padded with zeros, so only groups that agree in these go together."""
    rows = max(sizes.power_of_two(len(study.rows.y)), sizes.FEWEST_GROUP_ROWS)
    return tuple(
        term.basis.size
        if term.basis.direct
        else _shapes(term.basis.smoother(*padded_arguments(term, study.rows.table, rows)))
        for term in study.model.terms
    )


def fitted_in_stages(groups: list[Cohort], rows: int, options: Options) -> list[Cohort]:
    """Like groups with their estimates, each as exact as it would be alone."""
    before: list[Done | None] = [None] * len(groups)
    for stages in zip(*(plan(one.study, options) for one in groups), strict=True):
        layouts, jobs = [], []
        for group, stage, done in zip(groups, stages, before, strict=True):
            table, family = group.study.rows.table, group.study.family
            layout = lay_out(stage.model, table, stage.solver, family, rows=rows, large=stage.large)
            layouts.append(layout)
            jobs.append(_job(group.study, layout, done, options))
        found = _fit_jobs(jobs, stages[0], options)
        before = list(map(_ended, stages, layouts, found, before))
    return [_with_estimates(one, done[1]) for one, done in zip(groups, before, strict=True) if done]


def _job(study: Study, layout: Layout, done: Done | None, options: Options) -> Job:
    if done:
        inputs = continuing(study, layout, done[0].model, done[1])
    else:
        inputs = padded_inputs(study, layout, layout.model.lam)
    return cast(Job(layout.design, study.family, inputs, options.max_iter), options.dtype)


def _fit_jobs(jobs: list[Job], stage: Stage, options: Options) -> list[Members]:
    alike: dict[Hashable, list[int]] = {}
    for i, job in enumerate(jobs):
        alike.setdefault(_shapes(job), []).append(i)
    found: dict[int, Members] = {}
    for some in alike.values():

        def own(indices: np.ndarray, some: list[int] = some) -> dict[str, Any]:
            return stacked_fields([jobs[some[i]] for i in indices])

        with jax.enable_x64(options.dtype == "float64"):
            members = cast(fit_batch(jobs[some[0]], own, len(some), stage.settings), "float64")
        found |= dict(zip(some, map(Members, *members), strict=True))
    return [found[i] for i in range(len(jobs))]


def stacked_fields(jobs: list[Job]) -> dict[str, Any]:
    """Whole jobs, as the fields in which members differ."""
    design, family, inputs = jax.tree.map(stack_padded, *(job[:3] for job in jobs))
    return {"design": design, "family": family, **inputs._asdict()}


def _ended(stage: Stage, layout: Layout, found: Members, before: Done | None) -> Done | None:
    """In the stage's model. An earlier failure stands."""
    found = found._replace(coef=layout.to_model(found.coef), lam=found.lam[: len(stage.model.lam)])
    if before:
        status = found.status if solved(before[1].status) else before[1].status
        found = found._replace(status=status, n_iter=found.n_iter + before[1].n_iter)
    return stage, found


def _with_estimates(group: Cohort, found: Members) -> Cohort:
    coef, theta, _ = anchored(group.study, found.coef, found.theta)
    parts = (np.array([part]) for part in found._replace(coef=coef, theta=theta))
    return replace(group, estimates=Members(*parts))
