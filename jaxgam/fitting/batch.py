"""The loop for each member of a batch: the bootstrap, `gam_many`, paths and cross-validation."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxgam.families.base import Family
from jaxgam.fitting.constant import started
from jaxgam.fitting.design import Design
from jaxgam.fitting.inputs import Inputs
from jaxgam.fitting.local_scoring import local_scoring
from jaxgam.fitting.shared import Shared
from jaxgam.fitting.state import Settings, Status, solved
from jaxgam.runtime import programs, sizes
from jaxgam.runtime.chunks import Task, run_members

FIRST_CAP = 25  # iterations, after which members that run in step set their stragglers aside
BINNED_ITERATIONS = 40  # with binned cross products, which cannot see a near-exact dependence
LEAN_WIDTH = 16  # numbers for each row that a member needs, unless it forms its own Hessian

# From members' indices to the fields of `Inputs` in which they differ. They may also have their own
# "design", "family", "filling" or "copies".
OwnInputs = Callable[[np.ndarray], dict[str, Any]]


class Members(NamedTuple):
    """The results of a batch; every array has the members along its first axis."""

    coef: np.ndarray
    theta: np.ndarray
    lam: np.ndarray
    deviance: np.ndarray
    status: np.ndarray
    n_iter: np.ndarray


class Job(NamedTuple):
    """What a member is fitted with."""

    design: Design
    family: Family
    inputs: Inputs
    max_iter: int
    shared: Shared | None = None  # the solver, unless each member has its own Hessian

    def with_own(self, fields: dict[str, Any]) -> "Job":
        """The job of a member with these `OwnInputs`."""
        fields = dict(fields)
        design, family = fields.pop("design", self.design), fields.pop("family", self.family)
        if "filling" in fields:
            design = design.filled(fields.pop("filling"))
        if "copies" in fields:
            design = design.repeated(fields.pop("copies"))
        if self.shared:  # so that the start is worked out once for a whole chunk
            fields |= {"warm": True, "valid": self.inputs.weights > 0}
        return self._replace(design=design, family=family, inputs=self.inputs._replace(**fields))


def fit_member(job: Job, own: dict[str, Any], settings: Settings) -> Members:
    """One member's results, in the design's coefficients."""
    design, family, inputs, max_iter, shared = job.with_own(own)
    if not shared:
        family = started(family, inputs.y, inputs.weights, inputs.offset)
    state = local_scoring(design, family, inputs, max_iter, settings, shared)
    theta = family.flatten(state.params, state.coef.dtype)
    parts: tuple[Array, ...] = state.lam, state.deviance, state.status, state.n_iter
    return Members(state.coef, theta, *parts)  # type: ignore[arg-type]


def run_on(job: Job, task: Task, shared: Any, own: Any, count: int, work: int = 0) -> Any:
    """`run_members` on a job's design, with as much effort from XLA as that repays.

    ``work`` is the rows of all the members that will share the program, if these are only some.
    """
    design, plain = job.design, job.family.rowwise and not job.design.scatters
    effort = programs.MOSTLY_PRODUCTS if plain else programs.FULL
    if max(work, count * design.rows) >= sizes.LONG_RUN:
        small = design.rows <= sizes.SMALL_MEMBER and design.lam.dtype == np.float64
        effort = programs.SMALL_MEMBERS if small else programs.FULL
        task = replace(task, long=True)
    width = design.free.size if task.factors and not design.scatters else LEAN_WIDTH
    return run_members(task, shared, own, count, design.rows * width * len(design.constant), effort)


def fit_batch(job: Job, own: OwnInputs, count: int, settings: Settings, work: int = 0) -> Members:
    """Fit ``count`` members, in the precision that is in force.

    The first attempt may take short cuts: a shared Hessian, bins, or few iterations. Whoever it
    does not serve is fitted again without them.
    """

    def attempt(job: Job, indices: np.ndarray) -> Members:
        task = Task(fit_member, settings, factors=job.shared is None)
        return run_on(job, task, job, lambda some: own(indices[some]), len(indices), work)

    in_step = not Task(fit_member, factors=job.shared is None).takes_turns
    cap = BINNED_ITERATIONS if job.design.binned else FIRST_CAP if in_step else job.max_iter
    members = attempt(job._replace(max_iter=min(cap, job.max_iter)), np.arange(count))
    if job.shared or job.design.binned:
        again = ~solved(members.status)
    else:
        again = (members.status == Status.MAX_ITERATIONS) & (cap < job.max_iter)
    if again.any():
        plain = job._replace(design=replace(job.design, binned=False), shared=None)
        for part, redone in zip(members, attempt(plain, np.flatnonzero(again)), strict=True):
            part[again] = redone
    return members
