"""Trying one spline on other knots, by how well it predicts blocks of rows that it did not see.

Dependent noise can make more knots fit better, but it cannot help them across a gap. A trial is
one weighted least-squares step for the term alone, on binned rows, so it needs no refit.
The two end blocks are never left out, since to predict them is to extrapolate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxgam.bases.base import distinct
from jaxgam.estimation.binned_fit import Candidate, by_reml
from jaxgam.estimation.residuals_along import Residuals, bins_of

BINS = 1000  # four for each knot of the largest trial
FOLDS = 5  # every fifth block is left out together
STRETCHES = 40  # long blocks, for noise that is known to be dependent
BLOCKS_PER_DF = 2  # short blocks, which a curve of so many df can still bridge


class Gains(NamedTuple):
    """``[i, j]`` is for the fall in the held-out loss from basis i to basis j."""

    gain: np.ndarray
    error: np.ndarray
    variance: float  # φ, which is about what one needless coefficient costs

    def beyond(self, errors: float) -> np.ndarray:
        """Whether each gain is above so many of its standard errors, and large enough to matter."""
        return self.gain > np.maximum(errors * self.error, self.variance)


@dataclass(frozen=True, eq=False)
class Trials:
    """One term's partial residuals, binned, and a `Candidate` for each set of knots."""

    residuals: Residuals
    bins: np.ndarray  # of each row
    curve: np.ndarray  # the fitted term, at each bin
    weights: np.ndarray  # of each bin
    signal: np.ndarray  # each bin's partial residual times its weight
    candidates: list[Candidate]

    @classmethod
    def of(cls, residuals: Residuals, ladder: Sequence[np.ndarray]) -> "Trials":
        x, period = residuals.x, residuals.basis.period
        if period:
            x = x % period
            bins = bins_of(x, distinct(x), BINS)
        else:
            bins = residuals.bins(BINS)
        weights = np.bincount(bins, residuals.weights)
        centres = np.bincount(bins, residuals.weights * x) / weights
        curve = residuals.basis.evaluate([centres], residuals.coef)
        signal = np.bincount(bins, residuals.score) + weights * curve
        binned = centres, weights, signal, residuals.noise.variance
        candidates = [by_reml(knots, period, *binned) for knots in ladder]
        return cls(residuals, bins, curve, weights, signal, candidates)

    @property
    def variance(self) -> float:
        return self.residuals.noise.variance

    def across_stretches(self, stretches: np.ndarray) -> Gains:
        """The gains when each row is left out with its stretch; errors are from their spread."""
        shape = stretches.max() + 1, len(self.weights)
        cells = stretches * shape[1] + self.bins
        weights, score = (
            np.bincount(cells, one, shape[0] * shape[1]).reshape(shape)[1:-1]
            for one in (self.residuals.weights, self.residuals.score)
        )
        signal, fold = score + weights * self.curve, np.arange(len(weights)) % FOLDS
        in_fold = 1.0 * (fold == np.arange(FOLDS)[:, None])
        predicted = self._without(in_fold @ weights, in_fold @ signal)
        losses = (predicted**2 @ weights.T - 2 * predicted @ signal.T)[:, fold, range(len(fold))]
        falls = losses[:, None] - losses
        return Gains(falls.sum(-1), falls.std(-1) * np.sqrt(falls.shape[-1]), self.variance)

    def across_short_blocks(self) -> Gains:
        """The gains over blocks along x; errors are those of independent noise."""
        count = len(self.weights)
        blocks = min(max(int(BLOCKS_PER_DF * self.candidates[-1].df), STRETCHES), count)
        block = np.arange(count) * blocks // count
        inner = (block > 0) & (block < blocks - 1)
        in_fold = inner & ((block - 1) % FOLDS == np.arange(FOLDS)[:, None])
        predicted = np.sum(
            in_fold * self._without(in_fold * self.weights, in_fold * self.signal), 1
        )
        losses = predicted**2 @ self.weights - 2 * predicted @ self.signal
        distances = (predicted[:, None] - predicted) ** 2 @ self.weights
        return Gains(
            losses[:, None] - losses, 2 * np.sqrt(self.variance * distances), self.variance
        )

    def _without(self, weights: np.ndarray, signal: np.ndarray) -> np.ndarray:
        """Each candidate's fit at every bin, with each fold's sums left out."""
        kept = self.weights - weights, self.signal - signal
        return np.array([candidate.refitted(*kept) for candidate in self.candidates])


def stretches_of(x: np.ndarray) -> np.ndarray:
    """Each row's long block along x."""
    return bins_of(x, distinct(x), STRETCHES)
