"""Loess and kernel terms: their nodes, and how far each node's window reaches."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from jaxgam.bases.base import Covariates, distinct, quantile_knots
from jaxgam.bases.nodes import NodeBasis, pad_nodes
from jaxgam.bases.surfaces import robust_spread
from jaxgam.smoothers.local_polynomial import LocalPolynomial

EXACT = 1000  # with at most this many distinct points, each is a node
RANKS = 256
_BEYOND = np.array([0.02, 0.05, 0.1, 0.2])  # nodes past the data, in ranges


@dataclass(frozen=True, eq=False)
class LocalBasis(NodeBasis):
    """Loess if it has ``ranks``, the sizes of window to tabulate; otherwise a kernel."""

    degree: int
    ranks: np.ndarray | None

    @property
    def extends(self) -> bool:
        return self.degree > 0

    @cached_property
    def _reach(self) -> np.ndarray:
        """The distance from each node within which there are so many rows."""
        assert self.ranks is not None
        held = self.counts > 0
        distances = scipy.spatial.distance.cdist(self.nodes, self.nodes[held])
        order = np.argsort(distances, axis=1)
        within = np.cumsum(self.counts[held][order], axis=1)
        last = np.stack([np.searchsorted(row[:-1], self.ranks - 1e-6) for row in within])
        reach = np.take_along_axis(distances, np.take_along_axis(order, last, 1), 1)
        # Where ties fill a window, it still needs a width.
        return np.maximum(reach, np.min(distances, 1, where=distances > 0, initial=1)[:, None] / 2)

    def smoother(self, x: Covariates, scale: np.ndarray | None) -> LocalPolynomial:
        cell, share = self.locate(x)
        rows, variables = self.counts.sum(), len(self.axes)
        if self.ranks is None:
            finest = np.max([np.median(np.diff(axis)) for axis in self.axes] / self.spread)
            limits, ranks, reach = [max(finest, rows ** (-1 / variables)), 30], None, None
        else:
            fewest = 3 * (self.degree + 1) ** variables
            limits, ranks = [min(max(fewest / rows, 0.02), 0.9), 10], pad_nodes(self.ranks, RANKS)
            reach = pad_nodes(pad_nodes(self._reach.T, RANKS).T, 64)
        nodes = pad_nodes(self.nodes, 64)
        share = share if scale is None else share * scale
        arrays = cell, share, pad_nodes(self.node_lines, 64), nodes, np.array(limits), ranks, reach
        return LocalPolynomial(*arrays, self.n_lines, self.degree, len(self.points) or len(nodes))  # type: ignore[arg-type]


def _axis(x: np.ndarray, count: int, beyond: np.ndarray) -> np.ndarray:
    """``count`` nodes, spaced between evenly and by quantiles, and a few past each end."""
    values = distinct(x)
    width, quantiles = values[-1] - values[0], quantile_knots(values, 4 * count)
    place = (quantiles - values[0]) / width + np.linspace(0, 1, len(quantiles))
    inner = np.interp(np.linspace(0, 2, count), place, quantiles)
    return np.concatenate([values[0] - width * beyond[::-1], inner, values[-1] + width * beyond])


def merge_ties(x: Covariates) -> Covariates:
    """The distinct points, sorted."""
    if len(x) == 1:
        return [distinct(x[0])]
    keys = np.unique(x[0] + 1j * x[1])
    return [keys.real, keys.imag]


def local_basis(x: Covariates, degree: int, loess: bool, span: float | None = None) -> LocalBasis:
    """The nodes for loess, perhaps at a known span, or for a kernel."""
    rows, spread, merged = len(x[0]), np.array([robust_spread(one) for one in x]), merge_ties(x)
    values, exact = merged[0], len(merged[0]) <= EXACT
    points = np.zeros((0, len(x)))
    if len(x) == 1:
        axis = _axis(x[0], 256 if exact else 504, _BEYOND)
        if exact:  # a node of the grid gives way to a value that nearly ties with it
            after = np.minimum(np.searchsorted(values, axis), len(values) - 1)
            gap = np.minimum(np.abs(axis - values[after]), np.abs(axis - values[after - 1]))
            axis = np.sort(np.append(values, axis[gap > 1e-3 * np.gradient(axis)]))
        axes: tuple[np.ndarray, ...] = (axis,)
    else:
        points = pad_nodes(np.column_stack(merged), 64) if exact else points
        side = 32 if exact and not loess else 48
        axes = tuple(_axis(one, side, _BEYOND[:0]) for one in x)

    ranks = None
    if loess:
        ranks = np.arange(1.0, rows + 1)
        if rows > EXACT:
            given = [min(np.floor(rows * span + 1e-5), rows)] if span and exact else []
            ranks = np.unique(np.append(np.round(np.geomspace(2, rows, RANKS - 1)), given))
    centre, lam_unit = np.median(x, axis=1), np.ones(1) if loess else 1 / spread
    lines = 1 + len(x) * (degree > 0)
    basis = LocalBasis(axes, points, centre, spread, np.zeros(0), lam_unit, lines, degree, ranks)
    cell, share = basis.locate(x)
    counts = np.bincount(cell.ravel(), share.ravel(), len(basis.nodes))
    return replace(basis, counts=np.round(counts) if exact else counts)
