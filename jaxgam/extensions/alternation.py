"""Improving two parts of a model in turn until they settle, as ACE and the index models do."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from jaxgam.errors import check_count

Estimate = TypeVar("Estimate")

PATIENCE = 5  # rounds without a smaller change, after which adaptive smoothers only jitter


class Outcome(NamedTuple, Generic[Estimate]):
    estimate: Estimate
    converged: bool
    n_iter: int
    change: float  # in the last round


def alternate(
    improve: Callable[[Estimate], tuple[Estimate, float]],
    estimate: Estimate,
    tolerance: float,
    max_iter: int,
    jitter: float = 0.0,
) -> Outcome[Estimate]:
    """Repeat ``improve``, which also gives the size of its change.

    Changes below ``jitter`` count as settled too, once they have stopped shrinking.
    """
    least, since_least = np.inf, 0
    for n_iter in range(1, check_count(max_iter, "max_iter") + 1):
        estimate, change = improve(estimate)
        least, since_least = (change, 0) if change < least else (least, since_least + 1)
        if change < tolerance or (since_least >= PATIENCE and change < jitter):
            return Outcome(estimate, True, n_iter, change)
    return Outcome(estimate, False, max_iter, change)


def moments(values: np.ndarray, weights: np.ndarray, problem: str) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of each column. A constant one raises ``problem``."""
    mean = np.average(values, 0, weights)
    spread = np.sqrt(np.average((values - mean) ** 2, 0, weights))
    if not np.all(spread > 0):
        raise ValueError(problem)
    return mean, spread
