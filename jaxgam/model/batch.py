"""A batch of fits of one model, and running one through the stages of a fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxgam.batching.engine import Members, fit_batch
from jaxgam.errors import MAX_CELLS, check_choice, check_size, warn
from jaxgam.fitting.local_scoring import Start
from jaxgam.fitting.state import Status, solved
from jaxgam.formula.layout import lay_out, padded_inputs, padded_rows
from jaxgam.formula.study import Study
from jaxgam.inference import distribution
from jaxgam.inference.functionals import anchored
from jaxgam.linalg.blas import one_blas_thread
from jaxgam.model.estimate import Options, carried_lam, cast, plan
from jaxgam.model.inferred import Inferred
from jaxgam.model.saving import Saved

PAIRED_CELLS = 2**18  # within this, the products of the columns stay in cache
Own = Callable[[np.ndarray], dict[str, np.ndarray]]  # indices to y, weights, offset or lam


def with_lam(study: Study, lam: np.ndarray) -> Study:
    """The study with every smoothing parameter fixed."""
    terms = (
        replace(term, lam=tuple(map(float, lam[slot])), df=np.nan, growable=False)
        for term, slot in zip(study.model.terms, study.model.slots, strict=True)
    )
    return replace(study, model=replace(study.model, terms=tuple(terms)))


def fit_members(
    study: Study, options: Options, own: Own, count: int, base: Inferred | None = None
) -> Members:
    """Fit a batch, from the estimates of ``base`` if given; coef is the model's own."""
    check_size(count * study.model.size, MAX_CELLS, "Members × coefficients", "Split the batch.")
    family, rows, before = study.family, len(study.rows.y), None
    separated = base is not None and base._solution.status == Status.SEPARATED
    for stage in plan(study, options):
        # A batch multiplies X by many vectors at once, which a matrix does fastest.
        dense = rows * stage.model.size <= 2e7
        layout = lay_out(
            stage.model, study.rows.table, stage.solver, family, rows=padded_rows(rows), dense=dense
        )
        design, start, inverse = replace(layout.design, binned=False), None, None
        if (
            stage.solver == "direct"
            and dense
            and max(rows, 1024) * design.free.size**2 <= PAIRED_CELLS
        ):
            stacks = (replace(one, smoother=one.smoother.paired()) for one in design.stacks)
            design = replace(design, stacks=tuple(stacks))
        if base is not None and stage.model is study.model and before is None:
            found = base._solution
            start = Start(layout.to_design(found.coef), found.theta, layout.lam(found.lam))
            fixed = not (stage.settings.method or design.has_df or family.params)
            fixed &= not (family.refreshes or separated)
            if fixed and stage.solver == "direct" and "lam" not in own(np.zeros(1, int)):
                root = layout.to_design(base._posterior.unreported_root)
                inverse = root @ root.T * np.outer(design.free, design.free)

        def fields(
            indices: np.ndarray, layout: Any = layout, before: Any = before
        ) -> dict[str, Any]:
            given: dict[str, Any] = own(indices)
            if before:
                given["lam"] = carried_lam(before[0], before[1].lam[indices], layout.model)
            if "lam" in given:
                given["lam"] = layout.lam(given["lam"])
            if before:
                coef = (
                    before[1].coef[indices].T
                    if before[0] is layout.model
                    else np.zeros((layout.model.size, len(indices)))
                )
                given["start"] = Start(
                    layout.to_design(coef).T, before[1].theta[indices], given["lam"]
                )
                given["separated"] = before[1].status[indices] == Status.SEPARATED
                given["warm"] = np.full(
                    len(indices), before[0] is layout.model or bool(family.params)
                )
            if not family.needs_precision:
                given.pop("precision", None)
            for name in {"y", "weights", "precision", "offset"} & set(given):
                widths = [(0, 0)] * given[name].ndim
                widths[2 if name == "offset" else 1] = (0, layout.design.rows - rows)
                given[name] = np.pad(given[name], widths)
            return cast(given, options.dtype)

        settings = replace(stage.settings, loose=stage.settings.method is not None)
        common = padded_inputs(study, layout, stage.model.lam, start)
        common = common._replace(separated=np.asarray(separated))
        design, typed, common, inverse = cast((design, family, common, inverse), options.dtype)
        with one_blas_thread():
            done = fit_batch(
                design, typed, common, fields, count, options.max_iter, settings, inverse
            )
            done = cast(done, "float64")
            coef = layout.to_model(done.coef.T).T
        status = done.status
        if before:
            status = np.where(solved(before[1].status), status, before[1].status)
        before = (
            stage.model,
            done._replace(coef=coef, lam=done.lam[:, : len(stage.model.lam)], status=status),
        )
    assert before is not None
    coef, theta, _ = anchored(study, before[1].coef.T, before[1].theta.T)
    return before[1]._replace(coef=coef.T, theta=theta.T)


def usable(status: np.ndarray) -> np.ndarray:
    """Which members have an estimate: a cycle is as far as a nonlinear smoother gets."""
    return solved(status) | (status == Status.CYCLING)


def report_failures(status: np.ndarray, base: Inferred | None = None) -> None:
    """Warn of members that failed, or that needed the weak prior although ``base`` did not."""
    known = base is not None and base._solution.status == Status.SEPARATED
    if (separated := np.flatnonzero(status == Status.SEPARATED)).size and not known:
        warn(
            f"{len(separated)} of {len(status)} fits are separated, and are kept. The first is "
            f"number {separated[0]}. {Status.SEPARATED.message}"
        )
    if cycling := np.sum(status == Status.CYCLING):
        warn(f"{cycling} of {len(status)} fits cycle, and are kept. {Status.CYCLING.message}")
    if len(failed := np.flatnonzero(~usable(status))):
        warn(
            f"{len(failed)} of {len(status)} fits did not converge, and the others are unaffected. "
            f"The first is number {failed[0]}. {Status(status[failed[0]]).message}"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Batch(Saved):
    """Fits of one model. Arrays have an entry for each; predictions have them last."""

    _study: Study
    _members: Members

    def __len__(self) -> int:
        return len(self.status)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self)} fits, {self.converged.sum()} converged>"

    @property
    def status(self) -> np.ndarray:
        """Each member's `Status`, as an integer."""
        return np.where(self.converged, Status.CONVERGED.value, self._members.status)

    @property
    def converged(self) -> np.ndarray:
        """Whether each member converged."""
        return solved(self._members.status)

    @property
    def _usable(self) -> np.ndarray:
        return usable(self._members.status)

    @property
    def deviance(self) -> np.ndarray:
        """Each member's deviance."""
        return self._members.deviance.copy()

    @property
    def lam(self) -> dict[str, np.ndarray]:
        """Each smooth's lam in each member; a term with several has a column for each."""
        slots = self._study.model.curve_slots
        lam = {label: self._members.lam[:, slot].copy() for label, slot in slots.items()}
        return {label: one[:, 0] if one.shape[1] == 1 else one for label, one in lam.items()}

    @property
    def params(self) -> dict[str, np.ndarray]:
        """The family's parameters in each member."""
        family = self._study.family
        with jax.enable_x64(True):
            params = jax.vmap(lambda theta: family.report(family.unflatten(theta)))(
                self._members.theta
            )
        return {name: np.array(values) for name, values in params.items()}

    def predict(self, new: Any, type: str = "response", *, offset: Any = None) -> np.ndarray:
        """Each member's prediction for each row, of shape (rows, members); NaN if it failed."""
        check_choice(type, ("response", "link"), "type")
        table, missing = self._study.encode(new, offset)
        check_size(len(missing) * len(self), MAX_CELLS, "Rows × members", "Predict fewer rows.")
        eta = (
            self._study.model.evaluate(table, self._members.coef.T)
            + self._study.offset(table)[..., None]
        )
        values = distribution.on_scale(self._study.family, self._members.theta, eta, type)
        values[missing], values[..., ~self._usable] = np.nan, np.nan
        return values
