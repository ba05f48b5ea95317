"""An estimate with its uncertainty."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from jaxgam.inference import simultaneous as whole_curve


@dataclass(frozen=True, eq=False)
class Band:
    """An estimate at the points ``x``, with its standard error and its interval."""

    x: np.ndarray
    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def normal_band(
    x: np.ndarray,
    estimate: np.ndarray,
    factor: np.ndarray,
    level: float,
    df: float,
    simultaneous: bool,
    further: np.ndarray | None = None,
) -> Band:
    """The band for an estimate whose covariance is ``factor @ factor.T``.

    It may have a ``further`` error, of which only each point's size is known. A simultaneous band
    then has Šidák's width.
    """
    se, width = np.linalg.norm(factor, axis=-1), special.stdtrit(df, (1 + level) / 2)
    if further is not None:
        se = np.hypot(se, further)
        width = whole_curve.sidak_width(len(se), level, df) if simultaneous else width
    elif simultaneous and np.all(np.isfinite(se)):
        directions: Any = whole_curve.directions(factor)  # type: ignore[arg-type]
        directions = directions[:, directions.any(axis=0)]
        noise: Any = whole_curve.noise(directions.shape[1])
        width = max(width, whole_curve.width(directions, noise, level, df))
    return Band(x, estimate, se, estimate - width * se, estimate + width * se)
