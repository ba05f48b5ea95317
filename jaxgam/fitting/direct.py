"""The direct solver: the penalized normal equations of all the terms at once."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgam.families.serial import Autoregressive
from jaxgam.fitting import parameters, safeguards, selection, separation
from jaxgam.fitting.design import Design, Stack
from jaxgam.fitting.state import Point, Problem, Settings, Step, WorkingModel
from jaxgam.fitting.tuning import match_df
from jaxgam.linalg import dense
from jaxgam.linalg.arrays import namespace, replaced_if, zeros_like_result
from jaxgam.linalg.bordered import Bordered
from jaxgam.smoothers.penalized import Spectrum, starting_lam

# Weights that have all changed by less than this share keep their Gram matrix. Only the chosen lam
# feels it, and by less still. Binned cross products are no better than the second anyway.
SAME_WEIGHTS, SAME_BINNED_WEIGHTS = 1e-5, 1e-2
STEADY_AFTER, STEADY_SHARE = 20, 0.4


def information(
    problem: Problem, point: Point, weights: Array, coarse: tuple[Stack, ...] | None = None
) -> Any:
    """``XᵀWX`` over every column, with the ties between rows where the family has them."""
    design, family = problem.design, problem.family
    if family.rowwise:
        return design.gram(weights, coarse)
    if isinstance(family, Autoregressive):
        filter = family.filter(problem.data, family.unflatten(point.theta))
        return design.filtered(filter.apply).gram(problem.data.counts[None, None])
    (stack,) = design.stacks
    gram = family.curvature(problem.data, point.eta, stack.member(0).columns)
    if problem.prior is None:
        return gram
    prior = separation.as_matrices(problem.prior)
    return gram + lax.cond(separation.in_force(problem), design.gram, lambda _: 0 * gram, prior)


class Information:
    """`information` for one problem at any weights, with the work that they share done once."""

    def __init__(self, problem: Problem) -> None:
        weights = problem.data.weights
        self.coarse = problem.design.coarsen(weights)
        self.constant = None
        if problem.family.quadratic:
            self.constant = problem.design.gram(weights[None, None], self.coarse)

    def __call__(self, problem: Problem, point: Point, weights: Array) -> Any:
        if self.constant is not None:
            return self.constant
        return information(problem, point, weights, self.coarse)


def restrict(design: Design, gram: Any) -> Any:
    """A matrix with zeros in the rows and columns of the coefficients that stay at 0."""
    if isinstance(gram, Bordered):
        free = design.free[: len(gram.corner)]
        corner = jnp.where(free & free[:, None], gram.corner, 0)
        return Bordered(corner, jnp.where(free, gram.border, 0), gram.own)
    return namespace(gram).where(design.free & design.free[:, None], gram, 0)


class Memory(NamedTuple):
    search: selection.Memory
    weights: Array | None = None  # and XᵀWX at them, where it is worth keeping
    gram: Any = None
    secant: parameters.Secant | None = None


class Direct:
    """Solves ``(XᵀWX + S) δ = Xᵀ score − S β``, with the family's parameters beside β."""

    exact_curvature: ClassVar[bool] = True
    searches: ClassVar[bool] = True
    tolerance: ClassVar[float] = 0.0

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    def start(self, problem: Problem, point: Point) -> Memory:
        self.information = Information(problem)
        search = selection.start(problem, point)
        design, family = problem.design, problem.family
        # A df target needs the exact matrix, and with every lam given the fit is soon over.
        searches = self.settings.method in ("reml", "gcv") and not design.has_df
        searches &= not family.is_users  # near the edge of a support, the least change matters
        if family.quadratic or not family.rowwise or not (design.binned or searches):
            return Memory(search, secant=parameters.no_secant(problem, point))
        weights = jnp.zeros((len(point.eta), *point.eta.shape), point.eta.dtype)
        return Memory(search, weights, zeros_like_result(design.gram, weights))

    def step(self, problem: Problem, point: Point, working: WorkingModel, kept: Memory) -> Step:
        design, expansion = problem.design, working.expansion
        moved = _have_moved(design, expansion.weights, kept.weights)
        weights, whole = _renewed(
            moved,
            lambda: (expansion.weights, self.information(problem, point, expansion.weights)),
            (kept.weights, kept.gram),
        )
        gram = restrict(design, whole)
        score = jnp.where(design.free, design.transpose(expansion.score), 0)
        lam = _lam_before_search(design, whole, point.lam)
        solve: Callable[[Array], Array]
        if self.settings.method is None:
            solve = _solver(gram, lam @ design.penalty + ~design.free)
            settled, search = jnp.ones((), bool), kept.search
        else:
            at = point._replace(lam=lam)
            choice, search = self._choose(problem, at, working, kept.search, gram, score, moved)
            lam, settled, solve = choice.lam, choice.settled, choice.inverse.__matmul__

        penalty = lam @ design.penalty
        pull = penalty * design.bent(point.coef)
        gradient = score - pull
        change = solve(gradient)
        params = parameters.ParamStep(change, 0 * point.theta, 0, 0, False)
        tilts, at = search if self.settings.method == "reml" else None, point._replace(lam=lam)
        if kept.secant:
            params = parameters.by_secant(
                problem, at, working.floor, solve, change, tilts, kept.secant
            )
        elif point.theta.size and not self.settings.hold_params:
            params = parameters.with_params(problem, point, expansion, solve, change, tilts)
        return Step(
            params.coef,
            params.theta,
            design.evaluate(params.coef),
            lam,
            gradient @ change + params.decrement,
            params.slope + pull @ params.coef,
            (penalty * design.bent(params.coef)) @ params.coef,
            settled,
            Memory(search, secant=params.secant)
            if moved is None
            else Memory(search, weights, whole),
            params.rises,
        )

    def _weights_at(self, problem: Problem, eta: Array, theta: Array) -> Array:
        return separation.expand(problem, eta, theta, self.settings.expected, held=True).weights

    def _choose(
        self,
        problem: Problem,
        point: Point,
        working: WorkingModel,
        memory: selection.Memory,
        gram: Array,
        score: Array,
        moved: Array | None,
    ) -> tuple[selection.Choice, selection.Memory]:
        """The open smoothing parameters, and what the next search must know of this one."""

        def gram_at(eta: Array, theta: Array) -> Array:
            weights = self._weights_at(problem, eta, theta)
            at = point._replace(eta=eta, theta=theta)
            return restrict(problem.design, information(problem, at, weights))

        arguments = problem, point, working, memory, gram, score, gram_at
        choice, memory = selection.choose(self.settings, *arguments)
        if self.settings.method != "ocv" and not problem.family.quadratic:
            tilted = partial(self._tilted, problem, point, choice, memory)
            renewed = _renewed(moved, tilted, memory)
            if problem.family.is_users:
                renewed = _steadied(memory, renewed, working.iteration)
            memory = renewed
        return choice, memory

    def _tilted(
        self, problem: Problem, point: Point, choice: selection.Choice, memory: selection.Memory
    ) -> selection.Memory:
        """The memory, with how the criterion moves through the weights at this point."""
        design = problem.design
        # The tilt is a small correction, for which the binned columns are ample.
        rough = problem._replace(design=replace(design, stacks=self.information.coarse))

        def gram_at(eta: Array, theta: Array) -> Array:
            at = point._replace(eta=eta, theta=theta)
            return information(rough, at, self._weights_at(problem, eta, theta))

        sensitivity = choice.sensitivity if design.large is None else choice.inverse.sensitivity()
        on_eta, on_theta = jax.vjp(gram_at, point.eta, point.theta)[1](
            restrict(design, sensitivity)
        )
        if problem.family.is_users and len(point.eta) > 1:
            on_eta *= safeguards.clear_of_zero(point.eta)
        # Under separation it would reward any lam that makes more weights vanish.
        tilting = design.free & ~separation.in_force(problem)
        tilt = jnp.where(tilting, rough.design.transpose(on_eta), 0)
        tilt = jnp.where(jnp.isfinite(tilt), tilt, memory.tilt)
        on_theta = jnp.where(jnp.isfinite(on_theta), on_theta, memory.theta_tilt)
        return memory._replace(tilt=tilt, theta_tilt=on_theta)


def _solver(gram: Any, penalty: Array) -> Callable[[Array], Array]:
    if isinstance(gram, Bordered):
        return gram.inverse(penalty).__matmul__
    return partial(dense.solve, dense.cholesky(gram, penalty))


def _lam_before_search(design: Design, whole: Any, lam: Array) -> Array:
    """A moderate value for each lam that has none yet, and its own for each df target."""
    moderate = starting_lam(design.stiffness, jnp.where(design.free, whole.diagonal(), 0))
    lam = jnp.where(jnp.isnan(lam), moderate, lam)
    if not design.has_df:
        return lam
    small = whole.corner if isinstance(whole, Bordered) else whole
    return jnp.where(jnp.isnan(design.df), lam, _match_targets(design, small, lam))


def _steadied(old: selection.Memory, new: selection.Memory, iteration: Array) -> selection.Memory:
    """A slow fit takes only part of each change in the tilt, and in the end does without it."""
    share = jnp.where(iteration < STEADY_AFTER, 1, STEADY_SHARE).astype(new.tilt.dtype)

    def blend(old: Array, new: Array) -> Array:
        return jnp.where(iteration < safeguards.UNTILTED_AFTER, old + share * (new - old), 0)

    return new._replace(
        tilt=blend(old.tilt, new.tilt), theta_tilt=blend(old.theta_tilt, new.theta_tilt)
    )


def _have_moved(design: Design, weights: Array, before: Array | None) -> Array | None:
    """Whether the weights need a new Gram matrix; None where each iteration makes one."""
    if before is None:
        return None
    share = SAME_BINNED_WEIGHTS if design.binned else SAME_WEIGHTS
    return ~jnp.all(jnp.abs(weights - before) <= share * jnp.abs(before))


def _renewed(moved: Array | None, make: Callable[[], Any], old: Any) -> Any:
    return make() if moved is None else replaced_if(moved, old, make)


def _match_targets(design: Design, gram: Array, lam: Array) -> Array:
    """The lam that gives each term its df, from its own block of the Gram matrix."""
    gram, total = jnp.pad(gram, (0, 1)), jnp.pad(design.penalty, ((0, 0), (0, 1)))

    def one(members: Array, penalty: Array, df: Array, lam: Array) -> Array:
        lam = jnp.where(jnp.isnan(df), 1, lam)
        within = jnp.minimum(members, len(gram) - 1)
        spectrum = Spectrum.of(gram[within[:, None], within], lam * penalty[members])
        zero = jnp.zeros_like(lam)
        return lam * jnp.exp(
            match_df(spectrum.trace, jnp.nan_to_num(df, nan=-1), (zero - 30, zero + 30), zero)
        )

    return lax.map(lambda each: one(*each), (design.members, total, design.df, lam))
