"""One term's bands in all the members of `gam_many`.

They are held as the estimate, its error and its limits, each of shape (points, members).
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxgam.bases.base import Covariates
from jaxgam.batches.cohorts import Cohort
from jaxgam.batches.groups import own_points
from jaxgam.batches.packing import packs
from jaxgam.errors import MAX_CELLS, check_size
from jaxgam.estimation.plans import Options
from jaxgam.formula.study import Study
from jaxgam.results import intervals
from jaxgam.results.analysis import Analysis


class Request(NamedTuple):
    whole: Study
    label: str
    x: Covariates  # in the whole study's codes
    level: float
    derivative: int
    simultaneous: bool

    def points(self, study: Study) -> tuple[int, Covariates, np.ndarray] | None:
        return own_points(study, self.whole, self.label, self.x)


def empty(request: Request, count: int) -> np.ndarray:
    check_size(
        4 * len(request.x[0]) * count, MAX_CELLS, "Points × members × 4", "Use fewer points."
    )
    return np.full((4, len(request.x[0]), count), np.nan)


def add_compiled(
    limits: np.ndarray, request: Request, cohorts: Sequence[Cohort], options: Options
) -> None:
    """Fill in the members that a program can report on."""
    served = [one for one in cohorts if one.responses is None or one.compiles]  # groups join up
    served = [one for one in served if request.points(one.study)]
    level, count = request.level if request.simultaneous else None, len(request.x[0])
    for pack in packs(served, options):
        points: Any = [request.points(cohort.study) for cohort in pack.cohorts]
        estimate, se, df, width = pack.effects(points, request.derivative, level)
        margin = se * np.maximum(special.stdtrit(df, (1 + request.level) / 2), width)[:, None]
        bands = np.array([estimate, se, estimate - margin, estimate + margin]).mT[:, :count]
        for cohort, span, (_, _, present) in zip(pack.cohorts, pack.spans, points, strict=True):
            limits[..., cohort.positions] = np.where(present[:, None], bands[..., span], np.nan)


def of_one(request: Request, analysis: Analysis) -> np.ndarray:
    """A member that no program reports on; NaN if it lacks the term, or a covariance."""
    limits = empty(request, 1)[..., 0]
    if points := request.points(analysis.study):
        index, x, present = points
        x = [values[present] for values in x]
        options = request.level, request.derivative, request.simultaneous
        with suppress(ValueError):
            band = intervals.effect_at(analysis, index, x, x[0], *options)
            limits[:, present] = band.estimate, band.se, band.lower, band.upper
    return limits
