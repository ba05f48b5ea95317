"""Trying one spline on other knots, by how well it predicts blocks of rows that it did not see.

Dependent noise can make more knots fit better, but it cannot help them across a gap. A trial is
one weighted least-squares step for the term alone, on binned rows, so it needs no refit.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxgam.bases.base import distinct
from jaxgam.bases.piecewise import PiecewiseBasis
from jaxgam.estimation.binned_fit import Candidate, by_reml, refitted
from jaxgam.estimation.residuals_along import Residuals, bins_of

BINS = 1000  # four for each knot of the largest trial
FOLDS = 5  # every fifth block is left out together
STRETCHES = 40  # long blocks, for noise that is known to be dependent
BLOCKS_PER_DF = 2  # short blocks, which a curve of so many df can still bridge


class Gains(NamedTuple):
    """``[i, j]`` is for the fall in the held-out loss from basis i to basis j."""

    gain: np.ndarray
    error: np.ndarray

    def beyond(self, errors: float) -> np.ndarray:
        """Whether each gain is above so many of its standard errors."""
        return self.gain > errors * self.error


@dataclass(frozen=True, eq=False)
class Trials:
    """One term's partial residuals, binned, and a `Candidate` for each basis."""

    bins: np.ndarray  # of each row
    weights: np.ndarray
    weighted_response: np.ndarray
    variance: float
    candidates: list[Candidate]

    @classmethod
    def of(cls, residuals: Residuals, bases: Sequence[PiecewiseBasis]) -> "Trials":
        x, values, period = residuals.x, residuals.values, bases[0].period
        if period:
            x = x % period
            values = distinct(x)
        bins, weights, response = bins_of(x, values, BINS), residuals.weights, residuals.partial
        variance = residuals.noise.variance
        total, signal = np.bincount(bins, weights), np.bincount(bins, response)
        centres = np.bincount(bins, weights * x) / total
        candidates = [by_reml(basis, centres, total, signal, variance) for basis in bases]
        return cls(bins, weights, response, variance, candidates)

    def across_stretches(self, stretches: np.ndarray) -> Gains:
        """The gains when each row is left out with its stretch; errors are from their spread."""
        losses = self._held_out(stretches)[0]
        falls = losses[:, None] - losses
        return Gains(falls.sum(-1), falls.std(-1) * np.sqrt(falls.shape[-1]))

    def across_short_blocks(self) -> Gains:
        """The gains over blocks along x; errors are those of independent noise."""
        count = self.bins.max() + 1
        blocks = min(max(int(BLOCKS_PER_DF * self.candidates[-1].df), STRETCHES), count)
        losses, weighted = self._held_out(self.bins * blocks // count)
        losses = losses.sum(-1)
        distances = np.sum((weighted[:, None] - weighted) ** 2, (-1, -2))
        return Gains(losses[:, None] - losses, 2 * np.sqrt(self.variance * distances))

    def _held_out(self, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each trial's loss in each block, and its (fold, bin) predictions times √weight.

        The two end blocks are never left out, since to predict them is to extrapolate.
        """
        shape = blocks.max() + 1, self.bins.max() + 1
        cells = blocks * shape[1] + self.bins
        weights, signal = (
            np.bincount(cells, one, shape[0] * shape[1]).reshape(shape)
            for one in (self.weights, self.weighted_response)
        )
        all_weights, all_signal = weights.sum(0), signal.sum(0)
        weights, signal = weights[1:-1], signal[1:-1]
        fold = np.arange(len(weights)) % FOLDS
        in_fold = 1.0 * (fold == np.arange(FOLDS)[:, None])
        kept = list(
            zip(all_weights - in_fold @ weights, all_signal - in_fold @ signal, strict=True)
        )
        predicted = np.array(
            [[refitted(candidate, *one) for one in kept] for candidate in self.candidates]
        )
        losses = [np.sum(one[fold] * (weights * one[fold] - 2 * signal), 1) for one in predicted]
        return np.array(losses), predicted * np.sqrt(in_fold @ weights)


def stretches_of(x: np.ndarray) -> np.ndarray:
    """Each row's long block along x."""
    return bins_of(x, distinct(x), STRETCHES)
