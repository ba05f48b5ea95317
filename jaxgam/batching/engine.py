"""The one engine under the bootstrap, `gam_many`, paths and cross-validation."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from tqdm import tqdm

from jaxgam.batching.sharding import collect, spread
from jaxgam.families.base import Family
from jaxgam.fitting.design import Design
from jaxgam.fitting.local_scoring import Inputs, local_scoring
from jaxgam.fitting.shared import Shared
from jaxgam.fitting.state import Settings, Status, solved
from jaxgam.linalg.programs import quick_jit

MAX_CHUNK = 32  # on a CPU; a vmapped loop runs until its slowest member ends
LONG_RUN = 3_000_000  # members × rows, from which faster code repays a slower compile
FIRST_CAP = 25  # iterations, after which the stragglers are set aside


class Members(NamedTuple):
    """The results of a batch; every array has the members along its first axis."""

    coef: Any
    theta: Any
    lam: Any
    deviance: Any
    status: Any
    n_iter: Any


def fit_chunk(
    design: Design,
    family: Family,
    common: Inputs,
    own: dict[str, Any],
    max_iter: Any,
    inverse: Any,
    settings: Settings,
) -> Members:
    """The loop for each member, whose ``own`` fields replace those of ``common``."""

    def one(fields: dict[str, Any]) -> Members:
        solver = None if inverse is None else Shared(inverse)
        state = local_scoring(design, family, common._replace(**fields), max_iter, settings, solver)
        theta = family.flatten(state.params, state.coef.dtype)
        return Members(state.coef, theta, state.lam, state.deviance, state.status, state.n_iter)

    if inverse is not None or jax.default_backend() != "cpu":
        return jax.vmap(one)(own)
    # On a CPU, members that factor matrices take turns. None then waits for the slowest, and
    # jaxlib's batched LAPACK calls, which deadlock when they fill its thread pool, are avoided.
    if jax.device_count() == 1:
        return lax.map(one, own)
    shares = jax.tree.map(lambda a: a.reshape(jax.device_count(), -1, *a.shape[1:]), own)
    done = jax.vmap(lambda share: lax.map(one, share))(shares)
    return Members(*(a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]) for a in done))


_PROGRAMS = {
    one: quick_jit(fit_chunk, scatters=one, static_argnames="settings") for one in (False, True)
}


def chunk_size(design: Design, own_hessian: bool) -> int:
    """Members to a chunk: a power of 2 for each device, sized to cache or to device memory."""
    width = design.free.size if own_hessian and not design.scatters else 16
    on_cpu = jax.default_backend() == "cpu"
    fits = (2**22 if on_cpu else 2**27) // (design.rows * width * len(design.constant))
    return jax.device_count() << int(np.log2(np.clip(fits, 1, MAX_CHUNK if on_cpu else 4096)))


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
    program = _PROGRAMS[design.scatters or not family.rowwise or count * design.rows >= LONG_RUN]
    # One small program cannot keep several cores busy, but several chunks at once can.
    lone_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    threads = min(os.cpu_count() or 1, 16) if lone_cpu else 1

    def attempt(indices: np.ndarray, cap: int, inverse: np.ndarray | None) -> Members:
        size = chunk_size(design, inverse is None)

        def run(chunk: np.ndarray) -> Members:
            with jax.enable_x64(wide):
                fields = spread(own(np.resize(chunk, size)), size)
                done = collect(program(*shared, fields, cap, inverse, settings))
            bar.update(len(chunk))
            return Members(*(part[: len(chunk)] for part in done))

        first, *rest = np.split(indices, range(size, len(indices), size))
        bar = tqdm(total=len(indices), unit="fit", delay=3, leave=False, disable=None)
        with bar, ThreadPoolExecutor(threads) as pool:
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
