"""Terms with no basis of their own: values at nodes, with linear interpolation between."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from jaxgam.bases.base import (
    Basis,
    Covariates,
    distinct,
    no_derivative,
    quantile_knots,
    row_product,
    sparse_rows,
)
from jaxgam.bases.splines import natural_spline
from jaxgam.bases.surfaces import thin_plate


@dataclass(frozen=True, eq=False)
class NodeBasis(Basis):
    """The nodes are ``points``, which serve only rows exactly on them, and then a grid.

    The coefficients are those of `jaxgam.smoothers.nodes.OnNodes`.
    """

    direct = False
    penalized = False

    axes: tuple[np.ndarray, ...]
    points: np.ndarray  # (points, 2), sorted; none for one variable
    centre: np.ndarray
    spread: np.ndarray
    counts: np.ndarray  # of the fitted rows at each node
    lam_unit: np.ndarray
    n_lines: int

    @property
    def extends(self) -> bool:
        """Whether it continues linearly beyond the grid, instead of staying level."""
        return False

    @cached_property
    def nodes(self) -> np.ndarray:
        """Standardised, of shape (nodes, variables)."""
        grid = np.column_stack([one.ravel("F") for one in np.meshgrid(*self.axes, indexing="ij")])
        return (np.vstack([self.points, grid]) - self.centre) / self.spread

    @cached_property
    def node_lines(self) -> np.ndarray:
        return np.column_stack([np.ones(len(self.nodes)), self.nodes])[:, : self.n_lines]

    @property
    def penalty(self) -> np.ndarray:  # type: ignore[override]
        return np.broadcast_to(0.0, (len(self.lam_unit), self.n_lines + len(self.nodes)))

    def locate(self, x: Covariates) -> tuple[np.ndarray, np.ndarray]:
        """The nodes around each row and their weights, each of shape (corners, rows)."""
        cell, shares, stride = np.full((1, len(x[0])), len(self.points)), [], 1
        for axis, values in zip(self.axes, x, strict=True):
            below = np.clip(np.searchsorted(axis, values, "right") - 1, 0, len(axis) - 2)
            along = (values - axis[below]) / np.diff(axis)[below]
            along = along if self.extends else np.clip(along, 0, 1)
            cell = np.vstack([cell + stride * below, cell + stride * (below + 1)])
            shares.append(np.column_stack([1 - along, along]))
            stride *= len(axis)
        share = row_product(shares).T
        if len(self.points):
            keys, wanted = self.points @ [1, 1j], x[0] + 1j * x[1]
            found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
            hit = keys[found] == wanted
            cell[:, hit], share[:, hit] = found[hit], np.eye(len(share), 1)
        return cell.astype(np.int32), share

    def matrix(self, x: Covariates, derivative: int = 0) -> np.ndarray | sparse.csr_array:
        no_derivative(derivative, "A smoother with no basis")
        cell, share = self.locate(x)
        between = sparse_rows(list(cell), list(share), len(self.nodes))
        return sparse.hstack([sparse.csr_array(between @ self.node_lines), between], "csr")

    def stand_in(self, x: Covariates, knots: int) -> Basis:
        if len(x) > 1:
            return thin_plate(x, min(knots, 50))
        return natural_spline(quantile_knots(distinct(x[0]), 20))


@dataclass(frozen=True, eq=False)
class Reduced(Basis):
    """A few combinations of another basis's columns, with a penalty of their own."""

    whole: Basis
    transform: np.ndarray
    penalty: np.ndarray
    lam_unit: np.ndarray
    n_lines: int

    def matrix(self, x: Covariates, derivative: int = 0) -> np.ndarray:
        return self.whole.evaluate(x, self.transform, derivative)


def pad_nodes(values: np.ndarray, step: int) -> np.ndarray:
    """The last entry repeated up to a multiple of ``step``, so nearby sizes compile once."""
    return values[np.minimum(np.arange(-(-len(values) // step) * step), len(values) - 1)]
