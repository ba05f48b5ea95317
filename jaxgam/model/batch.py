"""A batch of fits of one model, and running one through the stages of a fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxgam.batching.engine import Members, fit_batch
from jaxgam.errors import MAX_CELLS, check_choice, check_size, warn
from jaxgam.fitting.local_scoring import Start
from jaxgam.fitting.state import Status
from jaxgam.formula.layout import lay_out, padded_rows
from jaxgam.formula.study import Study
from jaxgam.inference import distribution
from jaxgam.linalg.blas import one_blas_thread
from jaxgam.model.estimate import Options, carried_lam, cast, padded_inputs, plan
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
            fixed = not (
                stage.settings.method or design.has_df or family.params or family.refreshes
            )
            if fixed and stage.solver == "direct" and "lam" not in own(np.zeros(1, int)):
                root = layout.to_design(base._posterior.to_model @ base._posterior.root)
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
                given["warm"] = np.full(
                    len(indices), before[0] is layout.model or bool(family.params)
                )
            if not family.refreshes:
                given.pop("precision", None)
            for name in {"y", "weights", "precision", "offset"} & set(given):
                widths = [(0, 0)] * given[name].ndim
                widths[2 if name == "offset" else 1] = (0, layout.design.rows - rows)
                given[name] = np.pad(given[name], widths)
            return cast(given, options.dtype)

        settings = replace(stage.settings, loose=stage.settings.method is not None)
        common = padded_inputs(study, layout, stage.model.lam, start)
        design, typed, common, inverse = cast((design, family, common, inverse), options.dtype)
        with one_blas_thread():
            done = fit_batch(
                design, typed, common, fields, count, options.max_iter, settings, inverse
            )
            done = cast(done, "float64")
            coef = layout.to_model(done.coef.T).T
        status = (
            np.where(before[1].status, before[1].status, done.status) if before else done.status
        )
        before = (
            stage.model,
            done._replace(coef=coef, lam=done.lam[:, : len(stage.model.lam)], status=status),
        )
    assert before is not None
    return before[1]


def usable(status: np.ndarray) -> np.ndarray:
    """Which members have an estimate: a cycle is as far as a nonlinear smoother gets."""
    return np.isin(status, (Status.CONVERGED, Status.CYCLING))


def report_failures(status: np.ndarray) -> None:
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
        return self._members.status.copy()

    @property
    def converged(self) -> np.ndarray:
        """Whether each member converged."""
        return self._members.status == Status.CONVERGED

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
        pairs = zip(self._study.model.terms, self._study.model.slots, strict=True)
        lam = {one.label: self._members.lam[:, slot].copy() for one, slot in pairs if one.lam}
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
