"""Running a batch of fits of one model through the stages of a fit."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgam.errors import MAX_CELLS, check_size, warn
from jaxgam.estimation.first_fit import with_start
from jaxgam.estimation.functionals import anchored
from jaxgam.estimation.layout import Layout, lay_out, padded_inputs
from jaxgam.estimation.plans import Options, Stage, plan
from jaxgam.estimation.solution import Solution
from jaxgam.estimation.stages import cast
from jaxgam.estimation.starts import carried_lam
from jaxgam.fitting.batch import Job, Members, fit_batch
from jaxgam.fitting.inputs import Inputs, Start
from jaxgam.fitting.shared import Shared
from jaxgam.fitting.state import Status, solved
from jaxgam.formula.model import Model
from jaxgam.formula.study import Study
from jaxgam.runtime import sizes
from jaxgam.runtime.threads import one_blas_thread
from jaxgam.smoothers.penalized import Dense

# From members' indices to the fields of `Inputs` in which they differ, with the members first.
# "copies" holds, by the position of a random effect, how many levels each of its own stands for.
# "coef" holds the model's coefficients to start from, in place of those of a `Base`.
Differences = Callable[[np.ndarray], dict[str, Any]]
ROW_AXES = {"y": 1, "weights": 1, "precision": 1, "offset": 2}


class Base(NamedTuple):
    """A fit of the same model that every member is near."""

    solution: Solution
    # If they are near enough to share its Hessian: a factor of the inverse, and its top leverage.
    curvature: Callable[[], tuple[np.ndarray, float]] | None = None

    @property
    def separated(self) -> bool:
        return self.solution.status == Status.SEPARATED


class _Done(NamedTuple):
    model: Model
    members: Members


def fit_members(
    study: Study, options: Options, differences: Differences, count: int, base: Base | None = None
) -> Members:
    """Fit a batch, from the estimates of ``base`` if given; coef is the model's own."""
    check_size(count * study.model.size, MAX_CELLS, "Members × coefficients", "Split the batch.")
    if base:  # it may be a member of another batch, whose start was not kept
        study = with_start(study)
    first, *later = plan(study, options)
    done = _run_stage(study, first, options, differences, count, base, None)
    for stage in later:
        done = _run_stage(study, stage, options, differences, count, base, done)
    coef, theta, _ = anchored(study, done.members.coef.T, done.members.theta.T)
    return done.members._replace(coef=coef.T, theta=theta.T)


def _run_stage(
    study: Study,
    stage: Stage,
    options: Options,
    differences: Differences,
    count: int,
    base: Base | None,
    before: _Done | None,
) -> _Done:
    near = base if stage.model is study.model and before is None else None
    shares = near is not None and _shares_hessian(study, stage, differences, near)
    layout = batch_layout(study, stage.model, stage.solver, count, shares, stage.large)
    shared = _shared(layout, near, options.dtype) if near and shares else None
    common = _common_inputs(study, layout, base, near is not None)

    def own_inputs(indices: np.ndarray) -> dict[str, Any]:
        fields = padded_fields(study, layout, differences(indices))
        coef = fields.pop("coef", None)
        if before:
            fields |= _continuing(study, layout, before, base, indices, coef)
        elif near and coef is not None:
            theta, lam = (np.tile(part, (len(indices), 1)) for part in common.start[1:])
            fields["start"] = Start(layout.to_design(coef.T).T, theta, lam)
        return cast(fields, options.dtype)

    settings = replace(stage.settings, loose=stage.settings.method is not None)
    design, family, common = cast((layout.design, study.family, common), options.dtype)
    job = Job(design, family, common, options.max_iter, shared)
    with one_blas_thread(), jax.enable_x64(options.dtype == "float64"):
        members = fit_batch(job, own_inputs, count, settings)
        members = cast(members, "float64")
        coef = layout.to_model(members.coef.T).T
    status = members.status
    if before:  # an earlier failure stands
        status = np.where(solved(before.members.status), status, before.members.status)
    lam = members.lam[:, : len(stage.model.lam)]
    return _Done(stage.model, members._replace(coef=coef, lam=lam, status=status))


def _common_inputs(study: Study, layout: Layout, base: Base | None, warm: bool) -> Inputs:
    """They start from the base; unless ``warm``, only from its lam."""
    model = layout.model
    if base is None:
        return padded_inputs(study, layout, model.lam)
    solution = base.solution
    coef = layout.to_design(solution.coef if warm else np.zeros(model.size))
    lam = solution.lam if warm else carried_lam(study.model, solution.lam, model)
    inputs = padded_inputs(study, layout, model.lam, Start(coef, solution.theta, layout.lam(lam)))
    return inputs._replace(warm=np.asarray(warm), separated=np.asarray(base.separated))


def _shared(layout: Layout, base: Base, dtype: str) -> Shared:
    assert base.curvature is not None
    root, leverage = base.curvature()
    root = layout.to_design(root) * layout.design.free[:, None]
    inverse, leverage = cast((root @ root.T, leverage), dtype)
    return Shared(inverse, cast(layout.design, "float32"), leverage)


def batch_layout(
    study: Study,
    model: Model,
    solver: str,
    count: int,
    shares: bool = False,
    large: int | None = None,
) -> Layout:
    """The layout for so many members; those that share a Hessian only multiply by X."""
    rows = len(study.rows.y)
    layout = lay_out(
        model,
        study.rows.table,
        solver,
        study.family,
        rows=sizes.padded_rows(rows),
        dense=shares and rows * model.size <= sizes.BATCH_DENSE_CELLS,
        ties=True,
        column_step=1 if not shares and count * rows >= sizes.LONG_RUN else None,
        large=large,
    )
    design = layout.design
    if shares:
        return layout.unbinned()
    if solver != "direct" or design.scatters or study.family.serial:
        return layout
    if sizes.fits_paired(rows, design.free.size):
        return _with_each(layout, Dense.paired)
    return _with_each(layout, Dense.with_transposed) if sizes.fits_twice(rows) else layout


def _with_each(layout: Layout, change: Callable[[Dense], Dense]) -> Layout:
    stacks = tuple(replace(one, smoother=change(one.smoother)) for one in layout.design.stacks)
    return replace(layout, design=replace(layout.design, stacks=stacks))


def _shares_hessian(study: Study, stage: Stage, differences: Differences, base: Base) -> bool:
    """Whether the base's Hessian is near every member's: nothing moves but the coefficients."""
    family = study.family
    lam_moves = stage.settings.method or np.isfinite(stage.model.targets).any()
    loss_moves = family.params or family.refreshes or base.separated
    if stage.solver != "direct" or lam_moves or loss_moves or not base.curvature:
        return False
    if study.large is not None:  # its Hessian has no dense inverse
        return False
    return "copies" not in differences(np.zeros(1, int))


def padded_fields(study: Study, layout: Layout, fields: dict[str, Any]) -> dict[str, Any]:
    """Members' `Differences` at the design's sizes."""
    padded = dict(fields)
    if not study.family.needs_precision:
        padded.pop("precision", None)
    if "lam" in padded:
        padded["lam"] = layout.lam(padded["lam"])
    if "copies" in padded:
        padded["copies"] = _copies(layout, padded["copies"])
    rows = len(study.rows.y)
    for name in ROW_AXES.keys() & padded.keys():
        values, axis = padded[name], ROW_AXES[name]
        padded[name] = np.zeros(
            (*values.shape[:axis], layout.design.rows, *values.shape[axis + 1 :])
        )
        padded[name][(slice(None),) * axis + (slice(rows),)] = values
    return padded


def _copies(layout: Layout, by_term: dict[int, np.ndarray]) -> np.ndarray:
    """For each of the design's coefficients; 1 where it is no level of those terms."""
    copies = np.ones((len(next(iter(by_term.values()))), layout.model.size + 1))
    for index, own in by_term.items():
        copies[:, layout.model.spans[index]] = own
    return copies[:, layout.source]


def _continuing(
    study: Study,
    layout: Layout,
    before: _Done,
    base: Base | None,
    indices: np.ndarray,
    guesses: np.ndarray | None,
) -> dict[str, Any]:
    """The fields that start members from where the stage before left them."""
    members, same_model = before.members, before.model is layout.model
    lam = layout.lam(carried_lam(before.model, members.lam[indices], layout.model))
    # A stand-in's coefficients mean nothing to the term itself, but the base's do.
    if guesses is None:
        guess = base.solution.coef if base else np.zeros(layout.model.size)
        guesses = np.tile(guess, (len(indices), 1))
    coef = (members.coef[indices] if same_model else guesses).T
    return {
        "lam": lam,
        "start": Start(layout.to_design(coef).T, members.theta[indices], lam),
        "separated": members.status[indices] == Status.SEPARATED,
        "warm": np.full(len(indices), same_model or bool(base or study.family.params)),
    }


def usable(status: np.ndarray) -> np.ndarray:
    """Which members have an estimate: a cycle is as far as a nonlinear smoother gets."""
    return solved(status) | (status == Status.CYCLING)


def report_failures(
    status: np.ndarray, base: Base | None = None, reason: Callable[[int], str | None] | None = None
) -> None:
    """Warn of members that failed, or that needed the weak prior although ``base`` did not.

    ``reason`` may know why one failed.
    """
    known = base is not None and base.separated
    if (separated := np.flatnonzero(status == Status.SEPARATED)).size and not known:
        warn(
            f"{len(separated)} of {len(status)} fits are separated, and are kept. The first is "
            f"number {separated[0]}. {Status.SEPARATED.message}"
        )
    if cycling := np.sum(status == Status.CYCLING):
        warn(f"{cycling} of {len(status)} fits cycle, and are kept. {Status.CYCLING.message}")
    if len(failed := np.flatnonzero(~usable(status))):
        first = int(failed[0])
        why = (reason(first) if reason else None) or Status(status[first]).message
        rest = ", and the others are unaffected" * (len(failed) < len(status))
        warn(
            f"{len(failed)} of {len(status)} fits did not converge{rest}. The first is number "
            f"{first}. {why}"
        )
