"""Unpenalized bases of one variable. Each leaves out the constant, as in R."""

import math

import numpy as np
import scipy

from jaxgam.bases.piecewise import PiecewiseBasis
from jaxgam.bases.splines import natural_spline


def _unpenalized(knots: np.ndarray, table: np.ndarray) -> PiecewiseBasis:
    size = table.shape[2]
    return PiecewiseBasis(knots, table, np.zeros((0, size)), np.zeros(0), size)


def b_spline(knots: np.ndarray, degree: int) -> PiecewiseBasis:
    """B-splines of any degree on the knots, ends included; lines beyond the ends."""
    padded = np.pad(knots, degree, mode="edge")
    splines = scipy.interpolate.BSpline(padded, np.eye(len(padded) - degree - 1), degree)
    span = [knots[-1] - knots[0]]
    origins, widths = np.append(knots[0], knots), np.concatenate([span, np.diff(knots), span])
    table = np.stack(
        [splines(origins, d) * widths[:, None] ** d / math.factorial(d) for d in range(degree + 1)],
        axis=1,
    )
    table[[0, -1], 2:] = 0
    return _unpenalized(knots, table[:, :, 1:])


def natural_regression_spline(knots: np.ndarray) -> PiecewiseBasis:
    """Natural cubic splines. Coefficient j is the value at knot j, less that at the first."""
    table = natural_spline(knots).table
    return _unpenalized(knots, (table @ np.linalg.inv(table[1:, 0]))[:, :, 1:])


def polynomial(x: np.ndarray, degree: int, raw: bool) -> PiecewiseBasis:
    """The powers of x, or R's polynomials that are orthonormal over the rows."""
    ends = np.array([x.min(), x.max()])
    centre, width = (0.0, 1.0) if raw else (ends.mean(), (ends[1] - ends[0]) / 2)
    coef = np.eye(degree + 1)
    if not raw:
        triangle = np.linalg.qr(np.vander((x - centre) / width, degree + 1, True), "r")
        coef = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
    orders, step = np.arange(degree + 1), (ends[1] - ends[0]) / width
    choose = np.array([[math.comb(j, d) for j in orders] for d in orders])
    # The binomial theorem moves each polynomial to its cell's own origin and width.
    shifts = [
        choose * ((origin - centre) / width) ** np.maximum(orders - orders[:, None], 0)
        for origin in ends[[0, 0, 1]]
    ]
    return _unpenalized(ends, step ** orders[:, None] * (np.stack(shifts) @ coef[:, 1:]))
