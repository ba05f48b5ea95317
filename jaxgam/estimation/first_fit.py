"""The first fit of a study, from whichever start serves a likelihood of the user's."""

from dataclasses import replace

import jax
import numpy as np

from jaxgam.estimation.solution import Solution
from jaxgam.estimation.stages import Options, run_all
from jaxgam.families.capture import guarded
from jaxgam.families.resistant import base_of
from jaxgam.fitting.constant import constant_models, starting_at
from jaxgam.fitting.guesses import plan
from jaxgam.fitting.state import Status, solved
from jaxgam.formula.study import Study
from jaxgam.runtime.programs import MOSTLY_PRODUCTS, quick_jit
from jaxgam.runtime.sizes import pad_rows, padded_rows

_constant_models = quick_jit(constant_models, effort=MOSTLY_PRODUCTS)


def starts(study: Study) -> list[Study]:
    """The study with each start that is worth trying, best first."""
    family, (table, y, weights) = base_of(study.family), study.rows
    if not family.seeks_start:
        return [study]
    rows = padded_rows(len(y))
    offset = pad_rows(study.offset(table).T, rows).T
    theta = np.concatenate([[], *(np.ravel(family.params[name]) for name in sorted(family.params))])
    guesses = plan(pad_rows(y, rows), pad_rows(weights, rows, zero=True), offset, theta)
    with jax.enable_x64(True):
        points, losses = jax.device_get(_constant_models(family, guesses))
    points = points[np.argsort(losses, kind="stable")[: max(np.isfinite(losses).sum(), 1)]]
    return [replace(study, family=starting_at(study.family, point)) for point in points]


def first_fit(study: Study, options: Options) -> tuple[Study, Solution]:
    """The first fit that converges, or else the one from the best start."""
    best, *others = starts(study)
    solution = run_all(best, options)
    if _has_spoilt_gradient(best, solution):
        return first_fit(replace(study, family=guarded(study.family)), options)
    if not solved(solution.status):
        for other in others:
            if solved((again := run_all(other, options)).status):
                return other, again
    return best, solution


def _has_spoilt_gradient(study: Study, solution: Solution) -> bool:
    """Whether a user's likelihood is finite, but on the way to it is a value that is not."""
    loglik = base_of(study.family)._loglik
    stuck = solution.status == Status.NOT_FINITE and np.isfinite(solution.deviance)
    return bool(stuck and loglik and not loglik.capture.guarded)
