"""The first fit of a study, from whichever start serves a likelihood of the user's."""

from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np

from jaxgam.estimation.causes import cause, slow_search
from jaxgam.estimation.solution import Solution, flat
from jaxgam.estimation.stages import Options, run_all
from jaxgam.families.capture import guarded
from jaxgam.families.resistant import base_of
from jaxgam.fitting.constant import constant_models, starting_at
from jaxgam.fitting.guesses import GREAT_RELUCTANCE, RELUCTANCE, plan
from jaxgam.fitting.state import Status, solved
from jaxgam.formula.study import Study
from jaxgam.runtime.programs import MOSTLY_PRODUCTS, quick_jit

MOST_TRIES = 4
SAME_POINT = 0.01  # two starts are alike if each value is within this share

_constant_models = quick_jit(constant_models, effort=MOSTLY_PRODUCTS)


def with_start(study: Study) -> Study:
    """The study with the best start that is found, if its likelihood was given none."""
    return next(_started(study))


def first_fit(study: Study, options: Options) -> tuple[Study, Solution]:
    """The first fit that finds a clear maximum; or else the best that converged, or the first."""
    fits: list[tuple[Study, Solution]] = []
    for started in _started(study):
        solution = run_all(started, options)
        if _has_spoilt_gradient(started, solution):
            return first_fit(replace(study, family=guarded(study.family)), options)
        fits.append((started, solution))
        converged = [fit for fit in fits if solved(fit[1].status)]
        if converged and (
            len(fits) > 1 or not (cause(*converged[0]) or slow_search(*converged[0]))
        ):
            return min(converged, key=lambda fit: fit[1].deviance)
    return fits[0]


def _started(study: Study) -> Iterator[Study]:
    """The study with each start that is worth trying, in turn."""
    if not base_of(study.family).seeks_start:
        yield study
        return
    best, *others = _search(study, RELUCTANCE)
    tried: list[np.ndarray] = []

    def points() -> Iterator[np.ndarray]:
        yield best
        yield from _search(study, GREAT_RELUCTANCE)
        yield from others

    for point in points():
        if len(tried) < MOST_TRIES and not any(
            np.allclose(point, old, SAME_POINT) for old in tried
        ):
            tried.append(point)
            yield replace(study, family=starting_at(study.family, point))


def _search(study: Study, reluctance: float) -> np.ndarray:
    """Constant models, best first: those with a finite loss, or else one."""
    family, (table, y, weights) = base_of(study.family), study.rows
    guesses = plan(y, weights, study.offset(table), flat(family.params), reluctance)
    with jax.enable_x64(True):
        points, losses = jax.device_get(_constant_models(family, guesses))
    return points[np.argsort(losses, kind="stable")[: max(np.isfinite(losses).sum(), 1)]]


def _has_spoilt_gradient(study: Study, solution: Solution) -> bool:
    """Whether a user's likelihood is finite, but on the way to it is a value that is not."""
    loglik = base_of(study.family)._loglik
    stuck = solution.status == Status.NOT_FINITE and np.isfinite(solution.deviance)
    return bool(stuck and loglik and not loglik.capture.guarded)
