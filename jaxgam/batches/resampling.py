"""Drawing a bootstrap's replicates: new weights for the rows, or new responses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator

from jaxgam.arguments import ColumnLike
from jaxgam.batches.batch import grouping
from jaxgam.errors import check_choice, check_count
from jaxgam.estimation import distribution
from jaxgam.results import diagnostics
from jaxgam.results.analysis import Analysis
from jaxgam.storage.schema import stored


@stored("resampling")
@dataclass(frozen=True, eq=False)
class Resampler:
    """Replicate i depends on the seed and on i alone."""

    analysis: Analysis
    kind: str
    seed: int
    unit: np.ndarray  # each row's cluster
    sizes: np.ndarray  # the clusters in each stratum; they are numbered a stratum at a time

    @classmethod
    def of(
        cls,
        analysis: Analysis,
        kind: str,
        seed: int,
        cluster: ColumnLike | None,
        strata: ColumnLike | None,
    ) -> "Resampler":
        check_choice(kind, ("cases", "bayesian", "parametric", "wild"), "kind")
        study, rows = analysis.study, analysis.n_rows
        if kind == "wild" and study.family.name != "gaussian":
            raise ValueError("The wild bootstrap is for the Gaussian family. Use kind='cases'.")
        if kind == "parametric" and (cluster is not None or strata is not None):
            raise ValueError(
                "The parametric bootstrap draws independent rows: no cluster or strata."
            )
        unit = np.arange(rows) if cluster is None else grouping(study, cluster, "cluster")
        if study.family.matched:  # a set is drawn whole, so a cluster must hold whole sets
            sets = np.unique(study.rows.y[:, -1], return_inverse=True)[1]
            unit = sets if cluster is None else unit
            if len(np.unique(sets * rows + unit)) > sets.max() + 1:
                raise ValueError("Each matched set must lie in one cluster.")
        stratum = np.zeros(rows, int) if strata is None else grouping(study, strata, "strata")
        keys, unit = np.unique(stratum * rows + unit, return_inverse=True)
        sizes = np.bincount(keys // rows)
        if len(np.unique(keys % rows)) < len(keys) or sizes.max() < 2:
            raise ValueError("Each cluster must lie in one stratum, and there must be several.")
        return cls(analysis, kind, check_count(seed, "seed", 0), unit, sizes)

    def __call__(self, indices: np.ndarray) -> dict[str, np.ndarray]:
        rngs = [np.random.default_rng([self.seed, i]) for i in indices]
        if self.kind == "parametric":
            return {"y": self._from_model(rngs)}
        if self.kind == "wild":
            mean, residuals = self._about_mean
            signs = np.stack([rng.choice([-1.0, 1.0], self.sizes.sum()) for rng in rngs])
            return {"y": mean + signs[:, self.unit] * residuals}
        times = self._times_drawn(rngs)[:, self.unit].astype(float)
        return {"weights": times * self.analysis.study.rows.weights, "observations": times.sum(1)}

    def _from_model(self, rngs: list[Generator]) -> np.ndarray:
        study, solution = self.analysis.study, self.analysis.solution
        model = study.family, solution.theta[None], self.analysis.scale, solution.eta[..., None]
        seeds = [int(rng.integers(2**62)) for rng in rngs]
        drawn = [distribution.draws(*model, study.rows.weights, seed) for seed in seeds]
        return np.stack(drawn)[..., 0]

    @cached_property
    def _about_mean(self) -> tuple[np.ndarray, np.ndarray]:
        """The fitted means, and the residuals at the size of the errors."""
        study, mean = self.analysis.study, self.analysis.means(self.analysis.solution.eta)
        leverage = diagnostics.leverage(self.analysis)[study.live]
        return mean, (study.rows.y - mean) / np.sqrt(np.maximum(1 - leverage, 1e-8))

    def _times_drawn(self, rngs: list[Generator]) -> np.ndarray:
        """How often each replicate has each cluster; each stratum keeps its size."""
        count, starts = self.sizes.sum(), np.cumsum(self.sizes) - self.sizes
        first, size = np.repeat(starts, self.sizes), np.repeat(self.sizes, self.sizes)
        if self.kind == "cases":
            drawn = (first + (rng.random(count) * size).astype(int) for rng in rngs)
            return np.stack([np.bincount(units, minlength=count) for units in drawn])
        times = np.stack([rng.standard_exponential(count) for rng in rngs])
        totals = np.add.reduceat(times, starts, axis=1)
        return times * (size / np.repeat(totals, self.sizes, axis=1))
