"""What is asked of an eliminated term, as arrays."""

from typing import Any

import numpy as np

from jaxgam.bases.banded import BandedBasis
from jaxgam.bases.base import Covariates
from jaxgam.bases.random import ByLevel
from jaxgam.estimation.layout import Layout
from jaxgam.inference.large_band import Windows
from jaxgam.inference.large_test import Tested
from jaxgam.runtime.sizes import pad_rows


def curves_of(layout: Layout) -> np.ndarray:
    """The positions of the model's coefficients that the design eliminates, if any."""
    source = layout.source[layout.small_size :]
    return source[source >= 0]


def tested(layout: Layout, index: int) -> Tested:
    model, size = layout.model, layout.small_size
    span, lam = model.spans[index], np.zeros(len(layout.design.lam))
    lam[model.slots[index]] = model.tested_lams(index).sum(axis=0)  # of one row at most
    source = layout.source[:size]
    line: Any = (source >= span.start) & (source < span.stop) & layout.design.free[:size]
    return Tested(np.array(model.chooses(index)), line, lam)  # type: ignore[arg-type]


def windows(
    basis: ByLevel | BandedBasis, x: Covariates, present: np.ndarray, derivative: int, points: int
) -> Windows:
    """At those of x that are ``present``, and padded to so many points."""
    start, values = basis.windows(x, derivative)
    parts = start.astype(np.int32), values * present[:, None]
    return Windows(*(pad_rows(one, points, zero=True) for one in parts))  # type: ignore[arg-type]
