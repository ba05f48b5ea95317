"""One replicate of a bootstrap, as `Bootstrap.statistic` hands it to the user's function."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxgam.arguments import ColumnLike, TableLike
from jaxgam.batches.batch import AsFit
from jaxgam.families.cox import Cox
from jaxgam.results import quantiles, survival
from jaxgam.results.analysis import Analysis
from jaxgam.results.band import Band
from jaxgam.results.survival import Hazard
from jaxgam.results.weights import of_new_rows

_AS_ON_A_FIT = ("predict", "coef", "params", "lam", "deviance", "terms")


@dataclass(frozen=True, eq=False)
class Replicate:
    """Estimates, without what needs a covariance: its bands have NaN beside the estimate."""

    _estimates: Analysis  # on the original rows
    _weights: Callable[[], np.ndarray]
    _scale: Callable[[], float]
    _as_fit: AsFit

    def __getattr__(self, name: str) -> Any:
        if name not in _AS_ON_A_FIT:
            offered = ", ".join([*_AS_ON_A_FIT, "effect", "quantile"])
            raise AttributeError(f"A replicate has {offered} and survival, not {name}.")
        return getattr(self._as_fit(self._estimates), name)

    def effect(
        self, label: str, at: ArrayLike | None = None, *, derivative: int = 0, **of_band: Any
    ) -> Band:
        """As `Fit.effect`, and centred over the same rows."""
        _check_band_options(of_band)
        index, functionals = self._estimates.study.model.find(label), self._estimates.functionals
        x, shown = functionals.points(index, at)
        return _bare(shown, functionals.effect(index, x, self._estimates.estimate, derivative))

    def quantile(
        self,
        new: TableLike,
        q: ArrayLike,
        *,
        offset: ColumnLike | None = None,
        weights: ColumnLike | None = None,
        **of_band: Any,
    ) -> Band:
        """As `Fit.quantile`."""
        _check_band_options(of_band)
        if isinstance(family := self._estimates.study.family, Cox):
            of_new_rows(family, new, weights)  # it takes none
            values = survival.time_estimates(self._estimates, self._hazard, new, q, offset)
        else:
            values = quantiles.estimates(self._estimates, new, q, self._scale(), offset, weights)
        return _bare(np.arange(len(values), dtype=float), values)

    def survival(
        self, new: TableLike, times: ArrayLike, *, offset: ColumnLike | None = None
    ) -> np.ndarray:
        """As `Fit.survival`, from the replicate's own baseline hazard."""
        return survival.survival(self._estimates, self._hazard, new, times, offset)

    @cached_property
    def _hazard(self) -> Hazard:
        analysis, study = self._estimates, self._estimates.study
        solution = analysis.solution._replace(eta=analysis.predictors(study.rows.table))
        resampled = replace(study, rows=study.rows._replace(weights=self._weights()))
        return survival.cumulative_hazard(replace(analysis, study=resampled, solution=solution))


def _check_band_options(options: dict[str, Any]) -> None:
    """A function that was written for a fit may pass these, which change no estimate."""
    if unknown := options.keys() - {"level", "simultaneous"}:
        raise TypeError(f"A replicate takes no option {min(unknown)!r}.")


def _bare(x: np.ndarray, estimate: np.ndarray) -> Band:
    return Band(x, estimate, *np.full((3, *estimate.shape), np.nan))
