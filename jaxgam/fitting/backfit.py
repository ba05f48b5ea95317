"""The backfitting solver: Gauss–Seidel on equations (7) of the 1987 report.

A sweep first projects the residual on the parametric columns and, in the modified form of
Buja, Hastie and Tibshirani (1989), on every term's line. It then smooths each term's
partial residual in turn, and keeps the part of the change that is not a line. Anderson
acceleration joins the sweeps, so that concurvity does not stall them.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgam.families.base import Expansion
from jaxgam.fitting import tuning
from jaxgam.fitting.design import Design, Stack
from jaxgam.fitting.parameters import bound_params
from jaxgam.fitting.state import Point, Problem, Settings, Step, WorkingModel
from jaxgam.linalg import anderson, dense
from jaxgam.smoothers.protocol import Smoother

WINDOW = 12
MAX_SWEEPS = 40
CYCLING_SWEEPS = 3  # in each iteration, with smoothers that more sweeps might not settle
SWEEP_MARGIN = 1e4  # the sweeps' last residual is this far below the loop's own tolerance
LEAST_MOVE = 0.01  # in log lam; a search is only so precise, and chasing it would never end
REDUCTION = 0.03  # of the equations' residual, in each iteration of local scoring
MAX_TUNINGS = 60  # after this many iterations a cross-validated lam stays where it is
MAX_WINDOW_TUNINGS = 8  # the same for a window, which holds whole rows and so moves in steps


class Lines:
    """The columns that the projection fits, and where their coefficients are."""

    def __init__(self, design: Design, modified: bool, dtype: Any) -> None:
        self.own, columns, index, predictor = [], [], [], []
        for stack, where in design.parts(np.arange(design.free.size)):
            count = stack.smoother.n_lines
            if stack.parametric:
                own = stack.smoother.columns.mT
            else:
                count = 0 if design.lone else count if modified else min(count, 1)
                units = jnp.eye(count, stack.smoother.size, dtype=dtype)
                own = stack.map(lambda one, units=units: jax.vmap(one.evaluate)(units))
            self.own.append(own)
            # The intercept stands for a plain smooth's constant.
            first = 0 if stack.parametric or stack.varying else 1
            columns.append(own[:, first:].reshape(-1, design.rows))
            index.append(where[:, first:count].ravel())
            predictor += [stack.predictor] * index[-1].size
        self.index = np.concatenate(index)
        self.free = design.free[self.index] & (not design.lone)
        self.columns = jnp.where(self.free[:, None], jnp.concatenate(columns), 0)
        self.owner = (np.arange(len(design.constant))[:, None] == predictor).astype(dtype)

    def evaluate(self, coef: Array) -> Array:
        return (self.owner * coef) @ self.columns

    def transpose(self, values: Array) -> Array:
        return jnp.sum(self.owner.T * (self.columns @ values.T), 1)

    def gram(self, weights: Array) -> Array:
        return sum(  # type: ignore[return-value]
            mine[:, None] * (self.columns @ (self.owner.T @ row * self.columns).T)
            for mine, row in zip(self.owner, weights, strict=True)
        )


class Sweeper:
    """Backfitting for one set of weights and smoothing parameters."""

    def __init__(self, design: Design, lines: Lines, expansion: Expansion, lam: Array) -> None:
        self.design, self.lines, self.expansion = design, lines, expansion
        cross = jax.vmap(lines.transpose)(expansion.cross)
        gram = jnp.block(
            [[lines.gram(expansion.weights), cross.T], [cross, expansion.param_weights]]
        )
        self.root = dense.cholesky(gram, jnp.pad(~lines.free, (0, len(cross))))
        self.factors: list[Any] = []
        for stack, own in zip(design.stacks, lines.own, strict=True):
            weights = expansion.weights[stack.predictor, stack.predictor]

            def prepare(one: Smoother, own: Array, lam: Array, weights: Array = weights) -> tuple:
                projector = (
                    dense.inverse(dense.cholesky(own @ (own * weights).T)) if len(own) else own
                )
                return one.prepare(weights, lam), projector

            factors = None if stack.parametric else stack.map(prepare, own, lam[stack.slots])
            self.factors.append(factors)

    def weigh(self, eta: Array, theta: Array) -> Array:
        """How much the score falls when the predictors and the parameters move."""
        weighted = jnp.sum(self.expansion.weights * eta, 1)
        return weighted + jnp.tensordot(theta, self.expansion.cross, 1) if theta.size else weighted

    def sweep(self, coef: Array, change: Array, score: Array) -> tuple[Array, Array]:
        """One sweep from ``coef + change``: the new change, and its whitened update.

        The family's parameters follow the coefficients in ``change``.
        """
        design, lines, expansion = self.design, self.lines, self.expansion
        change, theta = jnp.split(change, [coef.size])
        eta = design.evaluate(change)
        residual = score - self.weigh(eta, theta)
        param_residual = expansion.param_score - expansion.param_weights @ theta
        param_residual -= jnp.tensordot(expansion.cross, eta, 2)
        white = dense.solve_lower(
            self.root, jnp.concatenate([lines.transpose(residual), param_residual])
        )
        on_lines, on_theta = jnp.split(
            dense.solve_lower(self.root, white, True), [lines.index.size]
        )
        residual -= self.weigh(lines.evaluate(on_lines), on_theta)
        change = change.at[lines.index].add(on_lines)

        updates, whites = [], [white]
        terms = zip(design.parts(coef + change), lines.own, self.factors, strict=True)
        for (stack, part), own, factors in terms:
            if factors is None:
                updates.append(jnp.zeros(part.size, part.dtype))
                continue
            smooth = self._smooth(stack.predictor)
            residual, (update, white) = stack.scan(smooth, residual, part, own, factors)
            updates.append(update.ravel())
            whites.append(white.ravel())
        change = jnp.concatenate([change + jnp.concatenate(updates), theta + on_theta])
        return change, jnp.concatenate(whites)

    def _smooth(self, predictor: int) -> Callable[..., Any]:
        weights = self.expansion.weights[predictor]

        def smooth(residual: Array, one: Smoother, coef: Array, own: Array, factors: Any) -> tuple:
            factor, projector = factors
            update = one.update(factor, weights[predictor], residual[predictor], coef)
            values = one.evaluate(update)
            if len(own):
                line = projector @ (own @ (weights[predictor] * values))
                update -= one.line(line)
                values -= line @ own
            white = one.whiten(factor, weights[predictor], update)
            return residual - weights * values, (update, white)

        return smooth

    def solve(
        self,
        coef: Array,
        score: Array,
        reduction: float,
        floor: Array,
        max_sweeps: int = MAX_SWEEPS,
    ) -> tuple[Array, Array]:
        """The change that solves the equations, and their squared residual before it."""
        change = jnp.zeros(coef.size + self.expansion.param_score.size, coef.dtype)
        sweep = jax.jit(lambda change: self.sweep(coef, change, score))  # traced once

        def iterate(state: _Sweeps) -> _Sweeps:
            image, white = sweep(state.guess)
            size = white @ white
            guess, history = anderson.accelerate(state.history, image, white)
            first = jnp.where(history.seen == 1, size, state.first)
            # Extrapolation assumes a smooth map, and can throw a nonlinear smoother far.
            return _Sweeps(image if self.design.may_cycle else guess, image, size, first, history)

        def unfinished(state: _Sweeps) -> Array:
            large = state.size > jnp.maximum(reduction**2 * state.first, floor)
            return (state.history.seen == 0) | (large & (state.history.seen < max_sweeps))

        history = anderson.empty(WINDOW, change, sweep.eval_shape(change)[1])
        zero = jnp.zeros((), coef.dtype)
        state = lax.while_loop(unfinished, iterate, _Sweeps(change, change, zero, zero, history))
        return state.image, state.first


class _Sweeps(NamedTuple):
    guess: Array
    image: Array
    size: Array
    first: Array
    history: anderson.History


class Backfit:
    """Works with any smoother. Open smoothing parameters are chosen a term at a time."""

    exact_curvature: ClassVar[bool] = False
    searches: ClassVar[bool] = True
    tolerance: ClassVar[float] = 0.0

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    def start(self, problem: Problem, point: Point) -> Array:
        self.lines = Lines(problem.design, self.settings.modified, point.coef.dtype)
        return jnp.zeros_like(point.lam)

    def step(self, problem: Problem, point: Point, working: WorkingModel, memory: Array) -> Step:
        design, expansion = problem.design, working.expansion
        lam, df, settled = point.lam, memory, jnp.ones((), bool)
        if design.has_df or self.settings.method:
            for stack, part in design.parts(point.coef):
                if stack.tunable and not stack.parametric and stack.slots.size:
                    tuned, own_df = self._tune(problem, working, stack, part, lam, jnp.sum(memory))
                    lam = lam.at[stack.slots].set(tuned)
                    df = df.at[stack.slots[:, 0]].set(own_df)
            if self.settings.method:
                settled = working.trusted & (working.iteration > 0)

        sweeper = Sweeper(design, self.lines, expansion, lam)
        floor = dense.epsilon(lam) ** 0.75 * working.scale / SWEEP_MARGIN + working.floor
        change, residual = sweeper.solve(
            point.coef,
            expansion.score,
            REDUCTION,
            floor,
            CYCLING_SWEEPS if design.may_cycle else MAX_SWEEPS,
        )
        change, theta = jnp.split(change, [point.coef.size])
        if theta.size and not self.settings.hold_params:
            bounded = bound_params(theta, expansion.param_score, point.theta)
            change, theta = change * jnp.max(jnp.abs(bounded) / (jnp.abs(theta) + 1e-30)), bounded
        eta = design.evaluate(change)
        gain = jnp.sum(eta * expansion.score) + theta @ expansion.param_score
        moved = jnp.sum(eta * (sweeper.weigh(eta, 2 * theta)))
        moved += theta @ expansion.param_weights @ theta
        curvature = jnp.zeros_like(gain)
        for stack, part in design.parts(change):
            if not stack.parametric:
                roughness = jax.vmap(lambda one, *rest: one.roughness(*rest))
                curvature += jnp.sum(roughness(stack.smoother, lam[stack.slots], part))
        # At the solution, (β + δ)ᵀSδ is the score that is left, times the step. That gives
        # the penalty's slope even for a smoother that has no penalty to evaluate.
        slope = gain - moved - curvature
        decrement = moved + curvature + residual
        return Step(change, theta, eta, lam, decrement, slope, curvature, settled, df)

    def _tune(
        self,
        problem: Problem,
        working: WorkingModel,
        stack: Stack,
        coef: Array,
        lam: Array,
        used: Array,
    ) -> tuple[Array, Array]:
        """Each term's lam and df, given the partial residuals as they stand."""
        design, method, k = problem.design, self.settings.method, stack.predictor
        weights, residual = working.expansion.weights[k, k], working.expansion.score[k]
        pearson = jnp.sum(residual**2 / jnp.where(weights > 0, weights, jnp.inf))
        scale = working.scale
        if problem.family.has_scale:
            scale *= problem.observations / jnp.maximum(
                problem.observations - used - 1, problem.observations / 10
            )

        def tune(one: Smoother, coef: Array, lam: Array, target: Array, is_open: Array) -> tuple:
            bounds = one.bounds(weights)
            first = jnp.isnan(lam[0])
            moderate = jnp.exp(jnp.clip(jnp.log(jnp.sum(weights)), *bounds))
            lam = jnp.where(jnp.isnan(lam), moderate, lam)
            tunable = is_open | ~jnp.isnan(target)
            base = jnp.where(tunable, lam, moderate)
            current = one.evaluate(one.rough(coef)) if method else 0 * residual
            weighted = residual + weights * current
            trial, log_lam = one.trials(weights, weighted, base), jnp.log(base[0])
            chosen = log_lam
            if method == "reml" and one.penalized:
                chosen = tuning.maximise_reml(trial, scale, max(one.n_lines, 1), bounds, log_lam)
            elif method:
                total = pearson + (weighted + residual) @ current
                # Copies of a resampled row must not count as confirming each other.
                count = jnp.minimum(problem.observations, jnp.sum(problem.data.weights > 0))
                best = tuning.minimise_gcv(trial, total, count, bounds)
                moves = (jnp.abs(best - log_lam) > LEAST_MOVE) & (working.iteration < MAX_TUNINGS)
                chosen = jnp.where(moves | first, best, log_lam)
            chosen = jnp.where(working.trusted, chosen, log_lam)
            if design.has_df:
                wide = (bounds[0] - 30, bounds[1] + 30) if one.penalized else bounds
                goal = jnp.nan_to_num(target, nan=-1)
                precision = None if one.penalized else 1e-4
                matched = tuning.match_df(lambda x: trial(x).trace, goal, wide, log_lam, precision)
                chosen = jnp.where(is_open, chosen, matched)
            df = jnp.where(tunable, trial(chosen).trace - 1, 0) if method else 0 * chosen
            return jnp.where(tunable, lam * jnp.exp(chosen - log_lam), lam), df

        def tune_window(one: Smoother, coef: Array, lam: Array, df: Array, is_open: Array) -> tuple:
            moves = (working.iteration < MAX_WINDOW_TUNINGS) & (is_open | ~jnp.isnan(df))
            return lax.cond(moves, lambda: tune(one, coef, lam, df, is_open), lambda: (lam, zero))

        lead, zero = stack.slots[:, 0], jnp.zeros((), lam.dtype)
        each = tune if stack.smoother.penalized else tune_window
        return stack.map(each, coef, lam[stack.slots], design.df[lead], problem.open[lead])
