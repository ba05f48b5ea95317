"""The first fit of a study, from whichever start serves a likelihood of the user's."""

from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np

from jaxgam.estimation.causes import cause, slow_search
from jaxgam.estimation.plans import Options
from jaxgam.estimation.solution import Solution, flat
from jaxgam.estimation.stages import run_all
from jaxgam.families.capture import guarded
from jaxgam.families.resistant import base_of
from jaxgam.fitting.constant import constant_models, starting_at
from jaxgam.fitting.guesses import GREAT_RELUCTANCE, RELUCTANCE, plan
from jaxgam.fitting.state import Status, solved
from jaxgam.formula.study import Study
from jaxgam.runtime.devices import double_precision
from jaxgam.runtime.programs import MOSTLY_PRODUCTS, quick_jit

MOST_TRIES = 4
ALIKE = 0.01  # two starts are alike if each value is within this share

_constant_models = quick_jit(constant_models, effort=MOSTLY_PRODUCTS)


def with_start(study: Study) -> Study:
    """The study with the best start that is found, if its likelihood was given none."""
    if not base_of(study.family).seeks_start:
        return study
    return _at(study, _search(study, RELUCTANCE)[0])


def first_fit(study: Study, options: Options) -> tuple[Study, Solution]:
    """The first fit that finds a clear maximum; or else the best that converged, or the first."""
    fits: list[tuple[Study, Solution]] = []
    for tries, equals in enumerate(_starts(study)):
        fits += [(started, run_all(started, options)) for started in equals]
        if _has_spoilt_gradient(*fits[-1]):
            return first_fit(replace(study, family=guarded(study.family)), options)
        if converged := [fit for fit in fits if solved(fit[1].status)]:
            best = min(converged, key=lambda fit: fit[1].deviance)
            if tries or not (cause(*best) or slow_search(*best)):
                return best
    return min(converged, key=lambda fit: fit[1].deviance) if converged else fits[0]


def _starts(study: Study) -> Iterator[list[Study]]:
    """The study with each start that is worth trying, in turn; those that tie come together."""
    if not base_of(study.family).seeks_start:
        yield [study]
        return
    best, *others = _search(study, RELUCTANCE)
    tried = [best, *[other for other in others if _is_mirror(study, best, other)][:1]]
    yield [_at(study, point) for point in tried]
    for point in [*_search(study, GREAT_RELUCTANCE), *others]:
        if len(tried) < MOST_TRIES and not any(np.allclose(point, old, ALIKE) for old in tried):
            tried.append(point)
            yield [_at(study, point)]


def _at(study: Study, point: np.ndarray) -> Study:
    return replace(study, family=starting_at(study.family, point))


def _is_mirror(study: Study, first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two starts are one mixture with its parts swapped, which the terms tell apart."""
    count = study.model.n_predictors
    same_sizes = np.allclose(np.sort(np.abs(first)), np.sort(np.abs(second)), 0.05, 0.1)
    if np.allclose(first[:count], second[:count], ALIKE) or not same_sizes:
        return False
    alike = len({formula.partition("~")[2].strip() for formula in study.formulas}) == 1
    return not (alike and np.allclose(np.sort(first[:count]), np.sort(second[:count]), ALIKE))


def _search(study: Study, reluctance: float) -> np.ndarray:
    """Constant models, best first: those with a finite loss, or else one."""
    family, (table, y, weights) = base_of(study.family), study.rows
    guesses = plan(y, weights, study.offset(table), flat(family.params), reluctance)
    with double_precision():
        points, losses = jax.device_get(_constant_models(family, guesses))
    return points[np.argsort(losses, kind="stable")[: max(np.isfinite(losses).sum(), 1)]]


def _has_spoilt_gradient(study: Study, solution: Solution) -> bool:
    """Whether a user's likelihood is finite, but on the way to it is a value that is not."""
    loglik = base_of(study.family)._loglik
    stuck = solution.status == Status.NOT_FINITE and np.isfinite(solution.deviance)
    return bool(stuck and loglik and not loglik.capture.guarded)
