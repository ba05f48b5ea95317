"""Finding the terms that give away fitted rows, even in a file that is saved without them."""

from collections.abc import Iterator

import numpy as np

from jaxgam.bases.base import Basis, Covariates
from jaxgam.bases.nodes import NodeBasis
from jaxgam.bases.parametric import Parametric
from jaxgam.bases.random import ByLevel, RandomCurves
from jaxgam.bases.surfaces import Tensor, ThinPlate
from jaxgam.errors import warn
from jaxgam.formula.study import Study

# Any spline has a few knots on values of its variable, and many a factor a few rare levels.
MOST_SINGLED_OUT = 0.1  # of the rows, by the values of one variable


def warn_of_kept_rows(study: Study) -> None:
    """Warn if the terms themselves hold values that each belong to one fitted row."""
    table, kept = study.rows.table, []
    for term in study.model.terms:
        if count := max(_singled_out(term.basis, term.own_covariates(table)), default=0):
            kept.append(f"{term.label} for {count:,}")
    if kept:
        warn(
            f"The file has no table of the {len(study.rows.y):,} rows, but some terms are built "
            f"on single rows, and hold their own variables' values: {', '.join(kept)} rows. If "
            "those are private, use s(x) or te(x, z) with fewer knots than x has values, and "
            "no factor with a level for each row."
        )


def _singled_out(basis: Basis, x: Covariates) -> Iterator[int]:
    """For each part of a basis, the number of rows whose values it holds and no other row has."""
    if isinstance(basis, Parametric):
        for coding, values in zip(basis.codings, x, strict=False):
            if coding is not None:
                yield _by_values(values if isinstance(coding, tuple) else coding.knots, values)
    elif isinstance(basis, ByLevel):
        yield _by_values(x[-1], x[-1])
        if isinstance(basis, RandomCurves):
            yield from _singled_out(basis.curve, x[:-1])
    elif isinstance(basis, Tensor):
        yield from (_by_values(m.knots, values) for m, values in zip(basis.margins, x, strict=True))
    elif isinstance(basis, ThinPlate):
        yield _by_points(basis.knots, (np.column_stack(x) - basis.centre) / basis.spread)
    elif isinstance(basis, NodeBasis):
        yield _by_points(basis.points, np.column_stack(x))
        yield from map(_by_values, basis.axes, x)
    elif (knots := getattr(basis, "knots", None)) is not None:
        yield _by_values(knots, x[0])


def _by_values(held: np.ndarray, values: np.ndarray) -> int:
    """How many rows the values of one variable single out; 0 unless most of its values are held."""
    distinct, counts = np.unique(values, return_counts=True)
    is_held = np.isin(distinct, held)
    count = int(np.sum(is_held & (counts == 1)))
    return (
        count if 2 * is_held.sum() > len(distinct) and count > MOST_SINGLED_OUT * len(values) else 0
    )


def _by_points(held: np.ndarray, points: np.ndarray) -> int:
    """How many rows are alone at a point that is held."""
    candidates = points[np.isin(points[:, 0], held[:, 0])]
    distinct, counts = np.unique(candidates, axis=0, return_counts=True)
    return len(set(map(tuple, distinct[counts == 1])) & set(map(tuple, held)))
