"""The one engine under the bootstrap, `gam_many`, paths and cross-validation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgam.families.base import Family
from jaxgam.fitting.constant import started
from jaxgam.fitting.design import Design
from jaxgam.fitting.inputs import Inputs
from jaxgam.fitting.local_scoring import local_scoring
from jaxgam.fitting.shared import Shared
from jaxgam.fitting.state import Settings, Status, solved
from jaxgam.runtime import progress, sizes
from jaxgam.runtime.devices import collect, map_members, spread
from jaxgam.runtime.programs import FEW_SCATTERS, FULL, quick_jit
from jaxgam.runtime.threads import chunk_pool

FIRST_CAP = 25  # iterations, after which the stragglers are set aside
LEAN_WIDTH = 16  # numbers for each row that a member needs, unless it forms its own Hessian


class Members(NamedTuple):
    """The results of a batch; every array has the members along its first axis."""

    coef: np.ndarray
    theta: np.ndarray
    lam: np.ndarray
    deviance: np.ndarray
    status: np.ndarray
    n_iter: np.ndarray


def fit_chunk(
    design: Design,
    family: Family,
    common: Inputs,
    own: dict[str, Any],
    max_iter: int,
    inverse: Array | None,
    settings: Settings,
) -> Members:
    """The loop for each member, whose ``own`` fields replace those of ``common``."""

    def fit_member(fields: dict[str, Any]) -> tuple[Array, ...]:
        solver = None if inverse is None else Shared(inverse)
        inputs = common._replace(**fields)
        own = started(family, inputs.y, inputs.weights, inputs.offset)
        state = local_scoring(design, own, inputs, max_iter, settings, solver)
        theta = family.flatten(state.params, state.coef.dtype)
        return state.coef, theta, state.lam, state.deviance, state.status, state.n_iter

    return Members(*map_members(fit_member, own, factors=inverse is None))


_PROGRAMS = {
    scatters: quick_jit(fit_chunk, effort=FULL if scatters else FEW_SCATTERS, static="settings")
    for scatters in (False, True)
}


def chunk_size(design: Design, own_hessian: bool) -> int:
    """Members to a chunk."""
    width = design.free.size if own_hessian and not design.scatters else LEAN_WIDTH
    return sizes.member_chunk(design.rows * width * len(design.constant))


def fit_batch(
    design: Design,
    family: Family,
    common: Inputs,
    own: Callable[[np.ndarray], dict[str, Any]],
    count: int,
    max_iter: int,
    settings: Settings,
    inverse: np.ndarray | None = None,
) -> Members:
    """Fit ``count`` members; ``own(indices)`` gives the inputs in which they differ.

    With ``inverse``, they first try steps by that one inverse Hessian. Whoever has not
    converged after a few iterations is fitted again later, among the other stragglers.
    """
    wide = common.weights.dtype == np.float64
    with jax.enable_x64(wide):
        shared = jax.tree.map(jnp.asarray, spread((design, family, common), -1))
    long_run = count * design.rows >= sizes.LONG_RUN
    program = _PROGRAMS[design.scatters or not family.rowwise or long_run]

    def attempt(indices: np.ndarray, cap: int, inverse: np.ndarray | None) -> Members:
        size = chunk_size(design, inverse is None)

        def run(chunk: np.ndarray) -> Members:
            with jax.enable_x64(wide):
                fields = spread(own(np.resize(chunk, size)), size)
                done = collect(program(*shared, fields, cap, inverse, settings))
            bar.update(len(chunk))
            return Members(*(part[: len(chunk)] for part in done))

        first, *rest = np.split(indices, range(size, len(indices), size))
        bar = progress.counter(len(indices))
        with bar, chunk_pool() as pool:
            parts = [run(first), *pool.map(run, rest)]
        return Members(*map(np.concatenate, zip(*parts, strict=True)))

    members = attempt(np.arange(count), min(FIRST_CAP, max_iter), inverse)
    capped = members.status == Status.MAX_ITERATIONS
    again = capped if inverse is None else ~solved(members.status)
    if again.any():
        for part, redone in zip(
            members, attempt(np.flatnonzero(again), max_iter, None), strict=True
        ):
            part[again] = redone
    return members
