"""Terms with a node at every distinct x: running smoothers, and the user's own."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from jaxgam.bases.base import Covariates, distinct, nearest
from jaxgam.bases.nodes import NodeBasis, pad_nodes
from jaxgam.bases.surfaces import robust_spread
from jaxgam.families.functions import BOTH, Captured, Signature, capture
from jaxgam.smoothers.custom import Custom
from jaxgam.smoothers.protocol import Smoother
from jaxgam.smoothers.running import Running
from jaxgam.smoothers.split_linear import SplitLinear
from jaxgam.smoothers.supersmoother import Supersmoother

Fields = tuple[Any, Any, Any, Any, Any, Any, int]
_KINDS = {"running": Running, "supsmu": Supersmoother, "split_linear": SplitLinear}


def at_values(x: np.ndarray, parameters: int, lines: int) -> Fields:
    """The fields of a `NodeBasis` on the distinct values."""
    values = distinct(x)
    counts = 1.0 * np.bincount(nearest(values, x))
    centre, spread = np.median(x, keepdims=True), np.array([robust_spread(x)])
    return (values,), np.zeros((0, 1)), centre, spread, counts, np.ones(parameters), lines


def _rows(basis: NodeBasis, x: Covariates, scale: np.ndarray | None) -> tuple[Any, Any]:
    share = np.ones(len(x[0])) if scale is None else scale
    return nearest(basis.axes[0], x[0])[None], share[None]


@dataclass(frozen=True, eq=False)
class RankedBasis(NodeBasis):
    """A smoother whose windows are counted in rows."""

    kind: str
    options: dict[str, Any]  # of that kind of smoother

    @property
    def linear(self) -> bool:
        return self.kind == "running"

    def smoother(self, x: Covariates, scale: np.ndarray | None) -> Smoother:
        step = max(128, 1 << len(self.nodes).bit_length() >> 3)
        lines, nodes = pad_nodes(self.node_lines, step), pad_nodes(self.nodes[:, 0], step)
        edges = np.append(0, pad_nodes(np.cumsum(self.counts), step))
        owner = np.repeat(np.arange(len(self.counts), dtype=np.int32), self.counts.astype(int))
        arrays = *_rows(self, x, scale), lines, nodes, edges, pad_nodes(owner, len(x[0]))
        return _KINDS[self.kind](*arrays, self.n_lines, **self.options)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class CustomBasis(NodeBasis):
    """The user's smoother, with the options that the formula gives it."""

    function: Callable[..., Any]
    options: dict[str, Any]
    linear: bool = False
    apply: Captured = field(init=False)  # the function with its options, as it was at the fit

    def __post_init__(self) -> None:
        signature = Signature("smoother", 3 * (self.axes[0].shape,), (), BOTH)
        function = partial(self.function, **self.options)
        object.__setattr__(self, "apply", capture(function, signature))

    def smoother(self, x: Covariates, scale: np.ndarray | None) -> Custom:
        cell, share = _rows(self, x, scale)
        return Custom(cell, share, self.node_lines, self.axes[0], self.apply, self.linear)  # type: ignore[arg-type]
