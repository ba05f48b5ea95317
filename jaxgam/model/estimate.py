"""Running the compiled loop on a study: which solver, in how many stages, on how many knots."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgam.batching.sharding import collect, spread
from jaxgam.errors import check_choice, check_count, check_size, warn
from jaxgam.families.exponential import Binomial
from jaxgam.families.resistant import base_of
from jaxgam.fitting import local_scoring
from jaxgam.fitting.local_scoring import MAX_ITER, Start
from jaxgam.fitting.state import Settings, State, Status, solved
from jaxgam.formula.layout import Layout, fastest_solver, lay_out, padded_inputs, padded_rows
from jaxgam.formula.model import Model
from jaxgam.formula.study import Study
from jaxgam.formula.terms import ROWS, parametric_term
from jaxgam.inference.functionals import anchored
from jaxgam.inference.solution import Solution
from jaxgam.model import knots
from jaxgam.model.outliers import outlier_doubts

JOINT_SIZE = 1200  # the most coefficients for which all the lams are chosen together
DIRECT_LIMIT = 10_000
KNOT_ROUNDS = 4  # enough to double from the fewest knots to the most
SHARDED_ROWS = 50_000  # from here on, the rows of one fit are split between devices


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
    if options.method == "ocv" and (len(model.lines) > 1 or not family.rowwise):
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
    is_open = np.isnan(model.lam) & np.isnan(model.targets)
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
    family, table = study.family, study.rows.table
    rows = len(table[ROWS])
    split = jax.device_count() > 1 and rows >= SHARDED_ROWS
    layout = lay_out(
        stage.model, table, stage.solver, family, rows=padded_rows(rows), chunked=not split
    )
    inputs = padded_inputs(study, layout, stage.model.lam)
    if before:
        model, solution = before
        coef = solution.coef
        if model is not stage.model:  # only the lines mean the same in both
            coef = np.zeros(stage.model.size)
            for (term, span), old in zip(stage.model, model.spans, strict=True):
                coef[span] = solution.coef[old] if term.basis.direct else 0
        lam = carried_lam(model, solution.lam, stage.model)
        inputs = padded_inputs(
            study, layout, lam, Start(layout.to_design(coef), solution.theta, layout.lam(lam))
        )
        inputs = inputs._replace(separated=np.asarray(solution.status == Status.SEPARATED))

    with jax.enable_x64(options.dtype == "float64"):
        arguments = cast((layout.design, family, inputs), options.dtype)
        design, family, inputs = spread(arguments, layout.design.rows) if split else arguments
        if design.binned:
            # Binned cross products cannot see a near-exact dependence between two terms.
            cap = min(options.max_iter, 40)
            state = collect(local_scoring.compiled(design, family, inputs, cap, stage.settings))
            if solved(state.status):
                return to_solution(layout, state, rows)
            design = replace(design, binned=False)
        state = local_scoring.compiled(design, family, inputs, options.max_iter, stage.settings)
        return to_solution(layout, collect(state) if split else state, rows)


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


def estimate(study: Study, options: Options) -> tuple[Study, Solution]:
    """Fit, and fit again while a spline with the default ``k`` asks for other knots."""
    solution = run_all(study, options)
    found = knots.review(study, solution)
    for _ in range(KNOT_ROUNDS):
        revised = study.with_terms(found.terms)
        if revised is study:
            break
        refit = run_all(revised, options)
        if refit.status not in (Status.CONVERGED, solution.status):
            break
        study, solution, found = revised, refit, knots.review(revised, refit)
    return replace(study, doubts=found.doubts), solution


def null_deviance(study: Study, solution: Solution) -> float:
    """The deviance of the intercepts alone, with the family's parameters where they are."""
    count = len(study.model.lines)
    model = Model.of([parametric_term([], [], {}, {}, k) for k in range(count)], study.rows.table)
    coef = np.mean(solution.eta - study.offset(study.rows.table), axis=1)
    stage = Stage(model, "direct", Settings(hold_params=bool(solution.params)))
    start = solution._replace(coef=coef, status=Status.CONVERGED)
    return run(study, stage, Options(), (model, start)).deviance


def report_doubts(study: Study, solution: Solution) -> None:
    """Raise if the fit could not start, and warn of anything else that is wrong with it."""
    family = study.family
    if solution.status == Status.NOT_FINITE and not np.isfinite(
        solution.deviance + solution.score.sum()
    ):
        raise ValueError(
            f"The {family.name} log-likelihood or its gradient is NaN or not finite at the start, "
            f"where eta = {solution.eta[0, 0]:.3g}. Write it so that every real eta is valid (use "
            "jnp.exp(eta) for a positive quantity), check that y is in its support, or give "
            "jg.Family(loglik, start=...)."
        )
    if not solved(solution.status):
        warn(f"The fit did not converge in {solution.n_iter} iterations. {solution.status.message}")
    elif doubt := no_optimum(study, solution):
        warn(doubt)
    for message in (*outlier_doubts(study, solution), *study.doubts):
        warn(message)


def no_optimum(study: Study, solution: Solution) -> str | None:
    """Why the likelihood alone has no optimum, if it has none."""
    y = study.rows.y
    if study.family.separable and y.ndim == 1 and np.ptp(y) == 0:
        edge = y[0] == 0 or (y[0] == 1 and isinstance(base_of(study.family), Binomial))
        if edge:
            return (
                f"The response is {y[0]:g} in every row, so the likelihood has no optimum and "
                "the data say nothing of the terms. Predictions are finite, and near that value."
            )
    return solution.status.message if solution.status == Status.SEPARATED else None
