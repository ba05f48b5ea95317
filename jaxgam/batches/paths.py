"""Fits along a grid of lam, and cross-validation."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgam.arguments import AxesLike, ColumnLike
from jaxgam.batches.batch import AsFit, Batch, grouping
from jaxgam.batches.cohorts import Cohort
from jaxgam.batches.packing import on_one_design, shared_job
from jaxgam.errors import check_count
from jaxgam.estimation import distribution
from jaxgam.estimation.members import Base, batch_layout, fit_members, report_failures, usable
from jaxgam.estimation.plans import Options, plan
from jaxgam.estimation.solution import solution_at
from jaxgam.families.base import by_row
from jaxgam.fitting.batch import Job, Members, run_on
from jaxgam.fitting.state import solved
from jaxgam.formula.study import Study
from jaxgam.results.analysis import Analysis
from jaxgam.results.drawing import name_axes, panels
from jaxgam.runtime.chunks import Task
from jaxgam.runtime.devices import double_precision
from jaxgam.runtime.threads import one_blas_thread
from jaxgam.storage.schema import stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@stored("path")
@dataclass(frozen=True, eq=False, repr=False)
class Path(Batch):
    """Fits along a grid of lam; ``path[i]`` is one of them."""

    _options: Options
    _along: str

    def __getitem__(self, index: int) -> Any:
        study = self._study.with_lam(self._members.lam[index])
        solution = solution_at(study, *(part[index] for part in self._members))
        return self._as_fit(Analysis(study, solution, self._options))

    @cached_property
    def df_residual(self) -> np.ndarray:
        """The number of rows less the trace of each fit."""
        cohort = Cohort(self._study, np.arange(len(self)), estimates=self._members)
        found = np.full(len(self), np.nan)
        if cohort.compiles:
            with one_blas_thread():
                found[:] = on_one_design(cohort).figures(tests=False, probes=False)[0].df_residual
        for i in np.flatnonzero(np.isnan(found) & self._usable).tolist():
            found[i] = self[i].df_residual
        return found

    @property
    def gcv(self) -> np.ndarray:
        """``n × deviance / df_residual²``."""
        return len(self._study.rows.y) * self.deviance / self.df_residual**2

    def plot(self, *, ax: AxesLike = None) -> "Figure":
        """GCV against lam; returns the Figure."""
        return _curve(
            self.lam[self._along].reshape(len(self), -1)[:, 0], self.gcv, 0, self._along, "GCV", ax
        )


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """``deviance[g, k]`` is fold k's held-out deviance for each row, at grid point g."""

    lam: dict[str, np.ndarray]
    deviance: np.ndarray
    converged: np.ndarray
    fold: np.ndarray  # of each fitted row

    @property
    def mean(self) -> np.ndarray:
        """The held-out deviance for each row, at each grid point."""
        return np.average(self.deviance, axis=1, weights=np.bincount(self.fold))

    @property
    def se(self) -> np.ndarray:
        """The standard error of `mean`, from the spread of the folds."""
        return self.deviance.std(axis=1, ddof=1) / np.sqrt(self.deviance.shape[1])

    def plot(self, *, ax: AxesLike = None) -> "Figure":
        """The held-out deviance against lam; returns the Figure."""
        if not self.lam:
            raise ValueError("There is a curve to plot only with cross_validate(lam={...}).")
        label, lam = next(iter(self.lam.items()))
        return _curve(lam, self.mean, self.se, label, "held-out deviance", ax)


def _curve(
    lam: np.ndarray, values: np.ndarray, se: Any, label: str, name: str, ax: AxesLike
) -> "Figure":
    figure, (ax, *_) = panels(1, ax)
    ax.semilogx(lam, values)
    ax.fill_between(lam, values - se, values + se, alpha=0.25, lw=0)
    ax.axvline(lam[np.nanargmin(values)], color="0.5", ls=":")
    name_axes(ax, f"lam of {label}", name)
    return figure


def _grid(analysis: Analysis, lam: Mapping[str, Any]) -> np.ndarray:
    model = analysis.study.model
    if not hasattr(lam, "items"):
        label = next(iter(model.curve_slots), "s(x)")
        raise TypeError(f"lam must say which term the values are for, as in {{{label!r}: values}}.")
    columns = {
        model.find(label): np.atleast_1d(np.asarray(values, float)) for label, values in lam.items()
    }
    shapes = {values.shape for values in columns.values()}
    if len(shapes) != 1 or not all(
        values.ndim == 1 and values.size and np.all(values >= 0) for values in columns.values()
    ):
        raise ValueError("lam must map labels to equally long vectors of numbers ≥ 0.")
    grid = np.tile(analysis.solution.lam, (*shapes.pop(), 1))
    for index, values in columns.items():
        if (label := model.terms[index].label) not in model.curve_slots:
            raise ValueError(f"{label} has no lam.")
        grid[:, model.curve_slots[label]] = values[:, None]
    return grid


def path(analysis: Analysis, lam: Mapping[str, Any], as_fit: AsFit) -> Path:
    grid, base, options = _grid(analysis, lam), Base(analysis.solution), analysis.options
    study = analysis.study.with_lam(analysis.solution.lam)
    members = fit_members(study, options, lambda indices: {"lam": grid[indices]}, len(grid), base)
    report_failures(members.status, base)
    along = study.model.terms[study.model.find(next(iter(lam)))].label
    return Path(study, members, as_fit, options, along)


def _held_out_loss(shared: tuple[Job, Array], own: tuple[Array, Array, Array], _: None) -> Array:
    ((design, family, inputs, *_rest), fold), (coef, theta, held) = shared, own
    eta, params = by_row(design.evaluate(coef) + inputs.offset), family.unflatten(theta)
    losses = jax.vmap(partial(distribution.loss, family, params))(eta, inputs.y, inputs.weights)
    return jnp.mean(losses, where=fold == held)


def _held_out_losses(
    study: Study, options: Options, members: Members, fold: np.ndarray
) -> np.ndarray:
    """Each member's mean loss in its fold; they take the folds in turn."""
    count = len(members.status)
    last = plan(study, options)[-1]
    layout = batch_layout(study, study.model, last.solver, count, True, last.large)
    job = shared_job(study, layout)
    shared = job, np.pad(fold, (0, layout.design.rows - len(fold)), constant_values=-1)

    def own(indices: np.ndarray) -> tuple[np.ndarray, ...]:
        coef = layout.to_design(members.coef[indices].T).T
        return coef, members.theta[indices], indices % (fold.max() + 1)

    with double_precision():
        losses = run_on(job, Task(_held_out_loss, factors=False), shared, own, count)
    return np.where(usable(members.status), losses, np.nan)


def cross_validate(
    analysis: Analysis, folds: int | ColumnLike, seed: int, lam: Mapping[str, Any] | None
) -> CrossValidation:
    study, (_, y, prior) = analysis.study, analysis.study.rows
    if study.family.serial:
        raise ValueError(
            "Rows with ar1() errors are not independent folds. Compare fits by their aic."
        )
    if not study.family.rowwise:
        raise ValueError("A partial likelihood does not split by row. Compare fits by their aic.")
    if isinstance(folds, str) or np.ndim(folds):
        fold = grouping(study, folds, "folds")
    else:
        fold = np.random.default_rng(seed).permutation(len(y)) % check_count(folds, "folds", 2)
    count = check_count(fold.max() + 1, "The number of folds", 2)
    grid = study.model.lam[None] if lam is None else _grid(analysis, lam)
    study = study if lam is None else study.with_lam(analysis.solution.lam)

    def differences(indices: np.ndarray) -> dict[str, np.ndarray]:
        kept = fold != indices[:, None] % count
        return {
            "weights": kept * prior,
            "observations": 1.0 * kept.sum(1),
            "lam": grid[indices // count],
        }

    base = Base(analysis.solution)
    members = fit_members(study, analysis.options, differences, len(grid) * count, base)
    report_failures(members.status, base)
    losses = _held_out_losses(study, analysis.options, members, fold)
    given = {label: np.asarray(one, float) for label, one in (lam or {}).items()}
    return CrossValidation(
        given, losses.reshape(-1, count), solved(members.status).reshape(-1, count), fold
    )
