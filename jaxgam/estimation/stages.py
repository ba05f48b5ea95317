"""Running the compiled loop on a study: with which solver, and in how many stages."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgam.bases.banded import BandedBasis
from jaxgam.bases.random import ByLevel
from jaxgam.errors import MAX_KNOTS, check_choice, check_count, check_size
from jaxgam.estimation import sums
from jaxgam.estimation.functionals import anchored
from jaxgam.estimation.layout import Layout, fastest_solver, lay_out, padded_inputs
from jaxgam.estimation.solution import Solution
from jaxgam.estimation.starts import Earlier, continuing, on_other_knots
from jaxgam.families.base import Family
from jaxgam.fitting.batch import BINNED_ITERATIONS
from jaxgam.fitting.design import Design
from jaxgam.fitting.local_scoring import MAX_ITER, local_scoring
from jaxgam.fitting.state import Settings, State, Status, solved
from jaxgam.formula.model import Model
from jaxgam.formula.study import Study
from jaxgam.inference.equations import Sums, fit_with_equations
from jaxgam.runtime import programs
from jaxgam.runtime.devices import collect, row_shares, spread
from jaxgam.runtime.sizes import LONG_FIT, split_rows

JOINT_SIZE = 1200  # the most coefficients for which all the lams are chosen together
BESIDE_LARGE = 2500  # the same, beside a term that is eliminated
DIRECT_LIMIT = 10_000
SUMMED_SIZE = 2000  # coefficients; a larger Gram matrix waits until a standard error is asked for
_MGCV_METHODS = {"REML": "reml", "fREML": "reml", "GCV.Cp": "gcv"}
_NEAREST_METHODS = {"ML": "reml", "P-ML": "reml", "P-REML": "reml", "GACV.Cp": "gcv", "NCV": "ocv"}


@dataclass(frozen=True)
class Options:
    """The arguments of `gam` that say how to fit."""

    method: str = "reml"
    solver: str = "auto"
    max_iter: int = MAX_ITER
    dtype: str = "float64"

    def __post_init__(self) -> None:
        if isinstance(self.method, str) and self.method in _NEAREST_METHODS:
            nearest = _NEAREST_METHODS[self.method]
            raise ValueError(
                f"mgcv's method {self.method!r} is not offered. The nearest is {nearest!r}."
            )
        object.__setattr__(self, "method", _MGCV_METHODS.get(str(self.method), self.method))
        check_choice(self.method, ("reml", "gcv", "ubre", "ocv", "local-gcv"), "method")
        check_choice(self.solver, ("auto", "backfit", "direct"), "solver")
        check_choice(self.dtype, ("float64", "float32"), "dtype")
        check_count(self.max_iter, "max_iter")


class Stage(NamedTuple):
    """One run of the loop. Each stage keeps the smoothness that the one before it chose."""

    model: Model
    solver: str
    settings: Settings
    large: int | None = None  # the term that the direct solver eliminates


def eliminated(study: Study, options: Options) -> int | None:
    """The study's large term, unless another criterion than REML is to choose some lam."""
    return study.large if options.method == "reml" or not study.model.chosen.any() else None


def plan(study: Study, options: Options) -> list[Stage]:
    """The stages of a fit. The solver asked for never changes how smoothness is chosen."""
    model, family, large = study.model, study.family, eliminated(study, options)
    if options.solver == "direct":
        check_size(
            model.dense_size(large),
            DIRECT_LIMIT,
            "Coefficients for solver='direct'",
            "Use 'backfit'.",
        )
    if options.method == "ocv" and (model.n_predictors > 1 or not family.rowwise):
        raise ValueError(
            "method='ocv' needs one predictor and independent rows. Use 'reml' or 'gcv'."
        )
    if options.method == "ubre" and family.has_scale:
        raise ValueError(f"UBRE needs a known scale, which {family.name} lacks. Use method='gcv'.")

    if family.serial:
        return [_serial_stage(study, options)]

    # Where the weights define the estimate, and not just the way to it, they are R's.
    local = [not term.basis.penalized for term in model.terms]
    weights_matter = options.method == "local-gcv" or np.any(model.targets > 0) or any(local)
    expected = family.information == "expected" or (
        family.information is None and family.has_expected and bool(weights_matter)
    )
    fixed = Settings(None, expected)
    method = {"ubre": "gcv", "local-gcv": "gcv"}.get(options.method, options.method)
    choosing = replace(fixed, method=method)
    is_open = model.chosen
    adjusts = bool(family.params) and method == "reml" and is_open.size > 0
    solver = fastest_solver(model, large) if options.solver == "auto" else options.solver
    if not (is_open.any() or adjusts):
        return [Stage(model, solver, fixed, large)]

    is_width = np.repeat(local, [len(term.lam) for term in model.terms])
    only_widths = not (np.any(is_open & ~is_width) or adjusts)
    joint = model if only_widths else study.with_stand_ins(JOINT_SIZE, large)
    too_large = joint.dense_size(large) > (JOINT_SIZE if large is None else BESIDE_LARGE)
    if options.method == "local-gcv" or only_widths or too_large:
        stages = [Stage(model, "backfit", choosing)]
    else:
        stages = [Stage(joint, "direct", choosing, large)]
    held = replace(fixed, hold_params=adjusts and stages[0].solver == "direct")
    if stages[0].model is not model:
        last = replace(held, method="gcv") if np.any(is_open & is_width) else held
        stages.append(Stage(model, "backfit", last))
    elif options.solver not in ("auto", stages[0].solver):
        stages.append(Stage(model, options.solver, held, large))
    return stages


def _serial_stage(study: Study, options: Options) -> Stage:
    """Backfitting takes one weight for each row, so correlated rows need the direct solver."""
    model, large = study.model, eliminated(study, options)
    for term in model.terms:
        if not term.basis.direct:
            raise ValueError(
                f"{term.label} cannot be fitted beside ar1(). Use a spline without a shape, on "
                f"at most {MAX_KNOTS:,} knots."
            )
    if options.solver == "backfit" or options.method == "local-gcv":
        raise ValueError("ar1() cannot be backfitted. Leave solver= and method= at their defaults.")
    remedy = (
        "Use fewer. With REML, one re() or fs() may be of any size if each series is in one level."
    )
    check_size(model.dense_size(large), BESIDE_LARGE, "Coefficients beside ar1()", remedy)
    chooses = model.chosen.any() or (study.family.params and options.method == "reml")
    return Stage(model, "direct", Settings(options.method if chooses else None), large)


def inexact_choice(study: Study, options: Options) -> str | None:
    """A note, if the model is too large for its lams to be chosen exactly."""
    if options.method == "local-gcv" or study.model.size <= JOINT_SIZE:
        return None
    penalized = any(term.basis.penalized and np.isnan(term.lam).any() for term in study.model.terms)
    model, solver, settings, _ = plan(study, options)[0]
    for term, other in zip(study.model.terms, model.terms, strict=True):
        if isinstance(term.basis, BandedBasis) and other is not term and model.chosen.any():
            return (
                f"The model is too large for exact {options.method.upper()}: while smoothness was "
                f"chosen, {term.label} had only {other.basis.size} of its knots."
            )
    if not (penalized and solver == "backfit" and settings.method):
        return None
    return (
        f"The model is too large for exact {options.method.upper()}, so each term's lam was chosen "
        "with the others held still, and nested variances may be far off. Exact REML can take one "
        f"large term beside {BESIDE_LARGE:,} other coefficients, but not with a partial likelihood."
    )


def spans_devices(study: Study) -> bool:
    """Whether the devices share a fit's rows. To sort them, each would have to gather them all."""
    sorts = study.family.refreshes or not study.family.rowwise
    return row_shares(len(study.rows.y)) > 1 and not sorts


def cast(tree: Any, dtype: str) -> Any:
    """A pytree of NumPy arrays with its floats in one precision."""
    return jax.tree.map(
        lambda leaf: np.asarray(leaf, dtype) if np.asarray(leaf).dtype.kind == "f" else leaf, tree
    )


def to_solution(layout: Layout, state: State, rows: int) -> Solution:
    """The loop's result without its padding, in the model's coefficients."""
    floats = partial(np.asarray, dtype=float)

    def by_predictor(values: Any) -> np.ndarray:
        return floats(values)[:rows].reshape(rows, -1).T

    return Solution(
        layout.to_model(floats(state.coef)),
        by_predictor(state.eta),
        floats(state.lam)[: len(layout.model.lam)],
        {name: floats(value) for name, value in state.params.items()},
        float(state.deviance),
        Status(int(state.status)),
        int(state.n_iter),
        by_predictor(state.score),
        by_predictor(state.weights),
    )


def run(
    study: Study,
    stage: Stage,
    options: Options,
    before: tuple[Model, Solution] | None = None,
    *,
    summed: bool = False,
    earlier: Earlier | None = None,
) -> Solution:
    """One stage, after the one ``before`` it if there was one; with its equations if ``summed``."""
    family, rows = study.family, len(study.rows.y)
    split = spans_devices(study)
    layout = lay_out(
        stage.model,
        study.rows.table,
        stage.solver,
        family,
        rows=split_rows(rows),
        chunked=not split,
        room=earlier.room if earlier else None,
        ties=not split,
        large=stage.large,
    )
    if before:
        inputs = continuing(study, layout, *before)
    else:
        start = on_other_knots(layout, earlier) if earlier else None
        inputs = padded_inputs(study, layout, stage.model.lam, start)
    program = _program(layout.design, family, summed)

    def attempt(layout: Layout, max_iter: int) -> Solution:
        with jax.enable_x64(options.dtype == "float64"):
            arguments = cast((layout.design, family, inputs), options.dtype)
            arguments = spread(arguments, layout.design.rows) if split else arguments
            result = program(*arguments, max_iter, stage.settings)
            result = collect(result) if split else jax.device_get(result)
        if not summed:
            return to_solution(layout, result, rows)
        return _with_sums(study, layout, to_solution(layout, result[0], rows), result[1])

    if layout.design.binned:
        solution = attempt(layout, min(options.max_iter, BINNED_ITERATIONS))
        if solved(solution.status):
            return solution
    return attempt(layout.unbinned(), options.max_iter)


def _with_sums(study: Study, layout: Layout, solution: Solution, summed: Sums) -> Solution:
    """The solution, with what it can keep of the loop's sums."""
    blurred = layout.design.binned or summed.totals.dtype != np.float64
    found, own_grams, totals = cast(summed, "float64")
    own_grams = found.gram if own_grams is None else own_grams
    grams = found.gram if study.family.rowwise else own_grams, own_grams
    solution = solution._replace(term_sums=sums.term_sums(layout, solution.lam, *grams, totals))
    if layout.design.solver == "backfit":  # which leaves constants and lines in aliased columns
        found = found._replace(coef=layout.to_design(solution.coef))
    kept = sums.in_model_order(layout, found, len(study.rows.y))
    if blurred and not sums.well_separated(layout.model, kept.gram, solution.lam):
        return solution
    if np.array_equal(kept.weights, solution.weights):  # then a file holds them once
        kept = kept._replace(weights=solution.weights)  # type: ignore[arg-type]
    return solution._replace(equations=kept)


def _program(design: Design, family: Family, summed: bool) -> Callable[..., Any]:
    """The compiled loop, with as much effort from XLA as one fit of this kind repays."""
    if not family.rowwise:
        effort = programs.FULL
    elif design.is_one_table or not design.scatters:
        effort = programs.MOSTLY_PRODUCTS
    else:
        gram_once = family.quadratic and design.solver == "direct" and design.rows < LONG_FIT
        effort = programs.FEW_SCATTERS if gram_once else programs.FULL
    function = fit_with_equations if summed else local_scoring
    return programs.quick_jit(function, effort=effort, static="settings")


def _keeps_sums(study: Study, stage: Stage) -> bool:
    """Whether the loop's own design can give the normal equations, and they are small."""
    if stage.solver == "direct":
        return stage.large is None and stage.model.size <= SUMMED_SIZE
    bases = [term.basis for term in stage.model.terms]
    have_grams = all(one.direct and not isinstance(one, ByLevel) for one in bases)
    return have_grams and study.family.rowwise and stage.model.size <= SUMMED_SIZE


def run_all(study: Study, options: Options, earlier: Earlier | None = None) -> Solution:
    """Every stage, on the knots that the study has."""
    before, iterations, status = None, 0, Status.CONVERGED
    stages = plan(study, options)
    for stage in stages:
        summed = stage is stages[-1] and _keeps_sums(study, stage)
        guide = earlier if stage.model is study.model else None
        before = stage.model, run(study, stage, options, before, summed=summed, earlier=guide)
        iterations += before[1].n_iter
        status = before[1].status if solved(status) else status
    assert before is not None
    solution = before[1]._replace(n_iter=iterations, status=status)
    if study.family.serial:  # the host reads each row's own error from the score
        solution = solution._replace(score=study.rows.weights * (study.rows.y - solution.eta))
    return _anchored(study, solution)


def _anchored(study: Study, solution: Solution) -> Solution:
    """Where the likelihood ignores a constant, make eta the linear terms plus centred smooths."""
    coef, theta, shift = anchored(study, solution.coef, solution.theta)
    return solution._replace(
        coef=coef, eta=solution.eta + shift, params=study.family.unflatten(theta)
    )
