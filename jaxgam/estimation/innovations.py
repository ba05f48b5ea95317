"""On the host: between a fit's AR(1) errors and their independent innovations."""

from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.linalg import lapack

from jaxgam.families.base import Data, Params
from jaxgam.families.serial import Autoregressive, Filter, Series
from jaxgam.formula.study import Study
from jaxgam.runtime.devices import double_precision
from jaxgam.runtime.programs import quick_jit
from jaxgam.runtime.sizes import pad_rows, padded_rows


@quick_jit
def _filter(family: Autoregressive, params: Params, weights: Array, series: Series) -> Filter:
    data = Data(weights, weights, weights, precision=weights)
    return family.filter(family.along(data, series), params)


def filter_of(study: Study, params: Params) -> Any:
    """The `Filter` of a serial family, in NumPy."""
    count = len(study.rows.y)
    weights = pad_rows(study.rows.weights, padded_rows(count), zero=True)
    with double_precision():
        *by_row, unit = jax.device_get(
            _filter(study.family, params, weights, study.series(len(weights)))
        )
    return Filter(*(part[:count] for part in by_row), unit)  # type: ignore[call-arg]


def errors_from(study: Study, params: Params, innovations: np.ndarray) -> np.ndarray:
    """The inverse of that filter, for innovations of shape (members, n)."""
    (_, own, carried, _), series = filter_of(study, params), study.series(len(study.rows.y))
    assert series is not None
    bands = np.array([own[series.order], -np.roll(carried[series.order], -1)])
    return lapack.dtbtrs(bands, innovations.T[series.order], uplo="L")[0][series.rank].T
