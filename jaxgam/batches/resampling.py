"""Drawing a bootstrap's replicates: new weights for the rows, or new responses."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from jaxgam.arguments import ColumnLike
from jaxgam.batches import levels
from jaxgam.batches.batch import grouping
from jaxgam.batches.levels import Effects
from jaxgam.errors import check_choice, check_count, check_size, warn
from jaxgam.estimation import distribution
from jaxgam.estimation.innovations import errors_from
from jaxgam.formula.study import Rows, Study
from jaxgam.results import influence, weights
from jaxgam.results.analysis import Analysis
from jaxgam.storage.schema import stored

# The weight of a cluster that was not drawn, if it has levels. They then still follow its rows.
LEAST_WEIGHT = 1e-5
MOST_REPEATED_ROWS = 5_000_000
MOST_ERROR_RATIO = 1.5  # between the bootstrap and the fit, that weights may cause unremarked


@stored("resampling")
@dataclass(frozen=True, eq=False)
class Resampler:
    """Replicate i depends on the seed and on i alone."""

    analysis: Analysis
    kind: str
    seed: int
    unit: np.ndarray  # each row's cluster
    sizes: np.ndarray  # the clusters in each stratum; they are numbered a stratum at a time
    block: int  # so many consecutive clusters are drawn together
    moving: tuple[int, ...]  # the random effects whose levels move with their clusters
    redrawn: tuple[int, ...]  # and the others
    counts: np.ndarray | None = None  # how many like units each one stands for, if weights say so

    @classmethod
    def of(
        cls,
        analysis: Analysis,
        kind: str,
        seed: int,
        cluster: ColumnLike | None,
        strata: ColumnLike | None,
        block: int | None,
    ) -> "Resampler":
        check_choice(kind, ("cases", "bayesian", "parametric", "wild"), "kind")
        study, seed = analysis.study, check_count(seed, "seed", 0)
        if kind == "wild" and study.family.name != "gaussian":
            raise ValueError("The wild bootstrap is for the Gaussian family. Use kind='cases'.")
        if kind == "parametric" and any(one is not None for one in (cluster, strata, block)):
            raise ValueError(
                "The parametric bootstrap draws independent rows: no cluster, strata or block."
            )
        unit, sizes = _units(study, cluster, strata)
        block = 1 if block is None else check_count(block, "block")
        if 2 * block > sizes.max():
            what = "rows" if cluster is None else "clusters"
            raise ValueError(
                f"block={block} is over half of the {sizes.max()} {what} that it runs along, so "
                "the replicates would hardly differ. Use a shorter one."
            )
        random = levels.random_terms(analysis)
        nested = [j for j in random if levels.owners(study, j, unit) is not None]
        moving = () if kind == "parametric" else tuple(nested)
        redrawn = tuple(j for j in random if j not in moving)
        draws_lines = cluster is not None or block > 1 or moving
        counts = None if draws_lines else _unit_counts(study, kind, unit)
        return cls(analysis, kind, seed, unit, sizes, block, moving, redrawn, counts)

    @cached_property
    def rows(self) -> Rows:
        """Those that the replicates are fitted to."""
        rows = self.analysis.study.rows
        if isinstance(self._repeated, slice):
            return rows
        return rows.take(self._repeated)._replace(weights=np.ones(len(self._repeated)))

    @cached_property
    def _repeated(self) -> np.ndarray | slice:
        """The fitted row behind each of `rows`. A new response is drawn for each repeat."""
        if self.kind != "parametric" or self.counts is None:
            return slice(None)
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def __call__(self, indices: np.ndarray) -> dict[str, Any]:
        """The `Differences` of these replicates."""
        study = self.analysis.study
        if self.kind == "parametric":
            fields = {"y": self._from_model(indices)}
        else:
            fields = self._flipped(indices) if self.kind == "wild" else self._reweighted(indices)
        if self.redrawn and self.kind != "parametric":  # a level is shrunk towards its draw, not 0
            drawn = levels.at_rows(study, self._new_effects(indices))
            fields["offset"] = study.offset(study.rows.table) + drawn
        if self.redrawn:  # from the fit's own levels, a replicate might start outside the support
            fields["coef"] = np.tile(self.analysis.solution.coef, (len(indices), 1))
            for index, shift in self.level_shifts(indices).items():
                fields["coef"][:, study.model.spans[index]] -= shift
        return fields

    @property
    def held(self) -> tuple[int, ...]:
        """The terms whose lam a replicate cannot choose again.

        Resampled rows tell nothing new of one that is redrawn. And REML can count the copies of a
        level only if it has one coefficient.
        """
        terms = self.analysis.study.model.terms
        return (*self.redrawn, *(j for j in self.moving if len(terms[j].lam) > 1))

    @property
    def overfits(self) -> bool:
        """Whether levels see some of their rows twice, and so take up more than their share."""
        return bool(self.redrawn) and self.kind in ("cases", "bayesian")

    def weights(self, index: int) -> np.ndarray:
        """Of each fitted row, in one replicate."""
        prior = self.analysis.study.rows.weights
        if self.kind in ("parametric", "wild"):
            return prior.copy()
        return self._multipliers(np.array([index]))[0, self.unit] * prior

    def level_shifts(self, indices: np.ndarray) -> Effects:
        """What puts the replicates' levels back about the fit's own, once they are fitted."""
        drawn = self._new_effects(indices)
        if self.kind == "parametric":
            return {j: self._effects(j) - new for j, new in drawn.items()}
        if self.kind == "wild" and self.moving:
            flips = self._flips(self._multipliers(indices))
            return drawn | {j: -flip for j, flip in flips.items()}
        return drawn

    def _effects(self, index: int) -> np.ndarray:
        return self.analysis.solution.coef[self.analysis.study.model.spans[index]]

    @cached_property
    def _owners(self) -> dict[int, Any]:
        return {j: levels.owners(self.analysis.study, j, self.unit) for j in self.moving}

    @cached_property
    def _spreads(self) -> dict[int, np.ndarray]:
        return levels.spreads(self.analysis, self.redrawn)

    def _new_effects(self, indices: np.ndarray) -> Effects:
        def draw(term: int, replicate: int) -> np.ndarray:
            rng = np.random.default_rng([self.seed, replicate, 2, term])
            return rng.normal(0, self._spreads[term], len(self._effects(term)))

        return {j: np.stack([draw(j, i) for i in indices]) for j in self.redrawn}

    def _reweighted(self, indices: np.ndarray) -> dict[str, Any]:
        times, fields = self._multipliers(indices), {}
        if self.moving:
            np.maximum(times, LEAST_WEIGHT, out=times)
            fields["copies"] = {j: times[:, owner] for j, owner in self._owners.items()}
        drawn = times if self._is_by_row else times[:, self.unit]
        observations = drawn.sum(axis=1)
        drawn *= self.analysis.study.rows.weights
        return fields | {"weights": drawn, "observations": observations}

    @cached_property
    def _is_by_row(self) -> bool:
        return np.array_equal(self.unit, np.arange(len(self.unit)))

    def _flips(self, signs: np.ndarray) -> Effects:
        """How the levels change when they take their clusters' signs."""
        return {j: (signs[:, owner] - 1) * self._effects(j) for j, owner in self._owners.items()}

    def _flipped(self, indices: np.ndarray) -> dict[str, Any]:
        analysis, signs, (mean, residuals) = self.analysis, self._multipliers(indices), self._errors
        if self.moving:
            eta = analysis.solution.eta + levels.at_rows(analysis.study, self._flips(signs))
            mean = analysis.means(eta.reshape(1, -1)).reshape(len(indices), -1)
        errors = signs[:, self.unit] * residuals
        if analysis.study.family.serial:
            errors = errors_from(analysis.study, analysis.solution.params, errors)
        return {"y": mean + errors}

    @cached_property
    def _errors(self) -> tuple[np.ndarray, np.ndarray]:
        """The fitted means, and the residuals or innovations at the size of the true ones."""
        study, mean = self.analysis.study, self.analysis.means(self.analysis.solution.eta)
        residuals = study.rows.y - mean
        if study.family.serial:
            residuals = self.analysis.filter.apply(residuals)
        if self.moving:  # what the levels took from the residuals is flipped with them
            return mean, residuals
        leverage = influence.leverage(self.analysis)[study.live]
        return mean, residuals / np.sqrt(np.maximum(1 - leverage, 1e-8))

    def _from_model(self, indices: np.ndarray) -> np.ndarray:
        study, solution = self.analysis.study, self.analysis.solution
        eta = np.broadcast_to(solution.eta, (len(indices), *solution.eta.shape))
        if self.redrawn:
            eta = eta - levels.at_rows(study, self.level_shifts(indices))
        if study.family.serial:
            noise = [
                np.random.default_rng([self.seed, i]).standard_normal(eta.shape[-1])
                for i in indices
            ]
            innovations = np.sqrt(self.analysis.posterior.scale) * np.array(noise)
            return eta[:, 0] + errors_from(study, solution.params, innovations)
        seeds = [np.random.default_rng([self.seed, i]).integers(2**62) for i in indices]
        model = study.family, solution.theta, self.analysis.scale
        return distribution.responses(*model, eta[..., self._repeated], self.rows, np.array(seeds))

    def _multipliers(self, indices: np.ndarray) -> np.ndarray:
        """For each replicate and cluster: how often it is drawn, or in the wild one its sign."""
        draw = {"cases": self._cases, "bayesian": self._shares, "wild": self._signs}[self.kind]
        draw = draw if self.counts is None else self._counted
        found = np.empty((len(indices), self.sizes.sum()))
        for row, index in zip(found, indices.tolist(), strict=True):
            row[:] = draw(np.random.default_rng([self.seed, index]))
        return found

    @cached_property
    def _strata(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each cluster: where its stratum starts, that stratum's size, and its place there."""
        first = np.repeat(np.cumsum(self.sizes) - self.sizes, self.sizes)
        return first, np.repeat(self.sizes, self.sizes), np.arange(len(first)) - first

    def _cases(self, rng: Generator) -> np.ndarray:
        """Each stratum keeps its size. Its blocks wrap round, so that its ends count in full."""
        first, size, place = self._strata
        drawn = (rng.random(len(first)) * size).astype(np.intp)
        if self.block > 1:  # the first of a block decides the rest
            along = place % self.block
            drawn = (drawn[first + place - along] + along) % size
        return np.bincount(first + drawn, minlength=len(first))

    def _shares(self, rng: Generator) -> np.ndarray:
        first, size, place = self._strata
        if self.block == 1:
            shares = rng.standard_exponential(len(first))
        else:  # every block gets a weight, and a cluster those of the blocks that hold it
            own = rng.standard_gamma(1 / self.block, len(first))
            shares = sum(own[first + (place - lag) % size] for lag in range(self.block)) + 1e-300
        totals = np.add.reduceat(shares, np.cumsum(self.sizes) - self.sizes)
        return shares * (size / np.repeat(totals, self.sizes))

    def _counted(self, rng: Generator) -> np.ndarray:
        """As if each unit were there as often as its count says, and as a multiple of that."""
        assert self.counts is not None
        strata = np.split(self.counts, np.cumsum(self.sizes)[:-1])
        if self.kind == "cases":
            drawn = [rng.multinomial(counts.sum(), counts / counts.sum()) for counts in strata]
        else:
            drawn = [rng.dirichlet(counts) * counts.sum() for counts in strata]
        return np.concatenate(drawn) / self.counts

    def _signs(self, rng: Generator) -> np.ndarray:
        first, size, place = self._strata
        signs = rng.choice([-1.0, 1.0], len(first))
        if self.block == 1:
            return signs
        return signs[first + np.minimum((place + rng.integers(self.block)) // self.block, size - 1)]


def _unit_counts(study: Study, kind: str, unit: np.ndarray) -> np.ndarray | None:
    """`Resampler.counts`. Weights that are not whole are taken to be sampling weights."""
    prior = study.rows.weights
    if np.all(prior == 1) or not weights.repeat_rows(study):
        return None
    if kind == "parametric" and weights.enters_distribution(study.family):
        return None  # one draw gives the mean of all the repeats
    if not weights.is_whole(prior):
        ratio = np.sqrt(prior @ prior / prior.sum())
        if not 1 / MOST_ERROR_RATIO < ratio < MOST_ERROR_RATIO:
            warn(
                "The weights are not whole numbers, so the bootstrap takes each line of the table "
                "as one observation, as for sampling weights. The fit's own standard errors take "
                f"weights as counts, and the bootstrap's will be about {ratio:.2g} times those."
            )
        return None
    if kind == "parametric":
        remedy = "Use kind='cases', which needs no copy of each."
        check_size(prior.sum(), MOST_REPEATED_ROWS, "Rows that the weights count", remedy)
        return np.round(prior).astype(np.int64)
    counts = np.zeros(unit.max() + 1, np.int64)
    counts[unit] = np.round(prior)
    return counts


def _units(
    study: Study, cluster: ColumnLike | None, strata: ColumnLike | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's cluster, and the number of clusters in each stratum."""
    rows = len(study.rows.y)
    unit = np.arange(rows) if cluster is None else grouping(study, cluster, "cluster")
    if study.family.matched:  # a set is drawn whole, so a cluster must hold whole sets
        sets = np.unique(study.rows.y[:, -1], return_inverse=True)[1]
        unit = sets if cluster is None else unit
        if len(np.unique(sets * rows + unit)) > sets.max() + 1:
            raise ValueError("Each matched set must lie in one cluster.")
    stratum = np.zeros(rows, int) if strata is None else grouping(study, strata, "strata")
    keys, unit = np.unique(stratum * rows + unit, return_inverse=True)
    sizes = np.bincount(keys // rows)
    if len(np.unique(keys % rows)) < len(keys):
        raise ValueError("Each cluster must lie in one stratum.")
    if sizes.max() < 2:
        what, where = "row" if cluster is None else "cluster", " in each stratum" * (len(sizes) > 1)
        raise ValueError(f"There is only one {what}{where}, but resampling needs several.")
    return unit, sizes
