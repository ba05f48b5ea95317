"""Running the compiled loop on a study: with which solver, and in how many stages."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgam.errors import check_choice, check_count, check_size
from jaxgam.estimation.functionals import anchored
from jaxgam.estimation.layout import Layout, fastest_solver, lay_out, padded_inputs
from jaxgam.estimation.solution import Solution
from jaxgam.fitting import local_scoring
from jaxgam.fitting.inputs import Inputs, Start
from jaxgam.fitting.local_scoring import MAX_ITER
from jaxgam.fitting.state import Settings, State, Status, solved
from jaxgam.formula.model import Model
from jaxgam.formula.study import Study
from jaxgam.formula.terms import parametric_term
from jaxgam.runtime.devices import collect, splits_rows, spread
from jaxgam.runtime.sizes import padded_rows

JOINT_SIZE = 1200  # the most coefficients for which all the lams are chosen together
DIRECT_LIMIT = 10_000
# Binned cross products cannot see a near-exact dependence between two terms. If so many
# iterations with them do not converge, the exact ones take over.
BINNED_ITERATIONS = 40


@dataclass(frozen=True)
class Options:
    """The arguments of `gam` that say how to fit."""

    method: str = "reml"
    solver: str = "auto"
    max_iter: int = MAX_ITER
    dtype: str = "float64"

    def __post_init__(self) -> None:
        check_choice(self.method, ("reml", "gcv", "ubre", "ocv", "local-gcv"), "method")
        check_choice(self.solver, ("auto", "backfit", "direct"), "solver")
        check_choice(self.dtype, ("float64", "float32"), "dtype")
        check_count(self.max_iter, "max_iter")


class Stage(NamedTuple):
    """One run of the loop. Each stage keeps the smoothness that the one before it chose."""

    model: Model
    solver: str
    settings: Settings


def plan(study: Study, options: Options) -> list[Stage]:
    """The stages of a fit. The solver asked for never changes how smoothness is chosen."""
    model, family = study.model, study.family
    if options.solver == "direct":
        check_size(model.size, DIRECT_LIMIT, "Coefficients for solver='direct'", "Use 'backfit'.")
    if options.method == "ocv" and (model.n_predictors > 1 or not family.rowwise):
        raise ValueError(
            "method='ocv' needs one predictor and independent rows. Use 'reml' or 'gcv'."
        )
    if options.method == "ubre" and family.has_scale:
        raise ValueError(f"UBRE needs a known scale, which {family.name} lacks. Use method='gcv'.")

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
    solver = fastest_solver(model) if options.solver == "auto" else options.solver
    if not (is_open.any() or adjusts):
        return [Stage(model, solver, fixed)]

    is_width = np.repeat(local, [len(term.lam) for term in model.terms])
    only_widths = not (np.any(is_open & ~is_width) or adjusts)
    joint = model if only_widths else study.with_stand_ins(JOINT_SIZE)
    if options.method == "local-gcv" or only_widths or joint.size > JOINT_SIZE:
        stages = [Stage(model, "backfit", choosing)]
    else:
        stages = [Stage(joint, "direct", choosing)]
    held = replace(fixed, hold_params=adjusts and stages[0].solver == "direct")
    if stages[0].model is not model:
        last = replace(held, method="gcv") if np.any(is_open & is_width) else held
        stages.append(Stage(model, "backfit", last))
    elif options.solver not in ("auto", stages[0].solver):
        stages.append(Stage(model, options.solver, held))
    return stages


def carried_lam(before: Model, lam: np.ndarray, after: Model) -> np.ndarray:
    """The lam that a stage takes from the one before; lam may have leading axes."""
    carried = np.tile(after.lam, (*lam.shape[:-1], 1))
    for term, old, new in zip(after.terms, before.slots, after.slots, strict=True):
        if np.isnan(term.df) and (term.basis.penalized or before is after):
            carried[..., new] = lam[..., old]
    return carried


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
    study: Study, stage: Stage, options: Options, before: tuple[Model, Solution] | None = None
) -> Solution:
    """One stage, after the one ``before`` it if there was one."""
    family, rows = study.family, len(study.rows.y)
    split = splits_rows(rows)
    layout = lay_out(
        stage.model,
        study.rows.table,
        stage.solver,
        family,
        rows=padded_rows(rows),
        chunked=not split,
    )
    if before:
        inputs = _continuing(study, layout, *before)
    else:
        inputs = padded_inputs(study, layout, stage.model.lam)

    with jax.enable_x64(options.dtype == "float64"):
        arguments = cast((layout.design, family, inputs), options.dtype)
        design, family, inputs = spread(arguments, layout.design.rows) if split else arguments
        if design.binned:
            cap = min(options.max_iter, BINNED_ITERATIONS)
            state = collect(local_scoring.compiled(design, family, inputs, cap, stage.settings))
            if solved(state.status):
                return to_solution(layout, state, rows)
            design = replace(design, binned=False)
        state = local_scoring.compiled(design, family, inputs, options.max_iter, stage.settings)
        return to_solution(layout, collect(state) if split else state, rows)


def _continuing(study: Study, layout: Layout, model: Model, solution: Solution) -> Inputs:
    """The inputs that start from the solution of another stage's model."""
    coef = solution.coef
    if model is not layout.model:  # only the terms that had no stand-in mean the same in both
        coef = np.zeros(layout.model.size)
        for (term, span), old in zip(layout.model, model.spans, strict=True):
            coef[span] = solution.coef[old] if term.basis.direct else 0
    lam = carried_lam(model, solution.lam, layout.model)
    start = Start(layout.to_design(coef), solution.theta, layout.lam(lam))
    inputs = padded_inputs(study, layout, lam, start)
    return inputs._replace(separated=np.asarray(solution.status == Status.SEPARATED))


def run_all(study: Study, options: Options) -> Solution:
    """Every stage, on the knots that the study has."""
    before, iterations, status = None, 0, Status.CONVERGED
    for stage in plan(study, options):
        before = stage.model, run(study, stage, options, before)
        iterations += before[1].n_iter
        status = before[1].status if solved(status) else status
    assert before is not None
    return _anchored(study, before[1]._replace(n_iter=iterations, status=status))


def _anchored(study: Study, solution: Solution) -> Solution:
    """Where the likelihood ignores a constant, make eta the linear terms plus centred smooths."""
    coef, theta, shift = anchored(study, solution.coef, solution.theta)
    return solution._replace(
        coef=coef, eta=solution.eta + shift, params=study.family.unflatten(theta)
    )


def null_deviance(study: Study, solution: Solution) -> float:
    """The deviance of the intercepts alone, with the family's parameters where they are."""
    count = study.model.n_predictors
    model = Model.of([parametric_term([], [], {}, {}, k) for k in range(count)], study.rows.table)
    coef = np.mean(solution.eta - study.offset(study.rows.table), axis=1)
    stage = Stage(model, "direct", Settings(hold_params=bool(solution.params)))
    start = solution._replace(coef=coef, status=Status.CONVERGED)
    return run(study, stage, Options(), (model, start)).deviance
