"""Running the compiled loop on a study, a stage at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxgam.bases.random import ByLevel
from jaxgam.estimation import sums
from jaxgam.estimation.functionals import anchored
from jaxgam.estimation.layout import Layout, lay_out, padded_inputs
from jaxgam.estimation.plans import Options, Stage, plan
from jaxgam.estimation.solution import Solution
from jaxgam.estimation.starts import Earlier, continuing, on_other_knots
from jaxgam.families.base import Family
from jaxgam.fitting.batch import BINNED_ITERATIONS
from jaxgam.fitting.design import Design
from jaxgam.fitting.local_scoring import local_scoring
from jaxgam.fitting.state import State, Status, solved
from jaxgam.formula.model import Model
from jaxgam.formula.study import Study
from jaxgam.inference.equations import Sums, fit_with_equations
from jaxgam.runtime import programs
from jaxgam.runtime.devices import collect, row_shares, spread
from jaxgam.runtime.sizes import LONG_FIT, split_rows

SUMMED_SIZE = 2000  # coefficients; a larger Gram matrix waits until a standard error is asked for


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
