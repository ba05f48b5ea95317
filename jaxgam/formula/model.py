"""A model: its terms, where their coefficients are, and its value at any rows."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxgam.errors import suggest
from jaxgam.formula.aliasing import Aliasing, identify
from jaxgam.formula.terms import ROWS, Term
from jaxgam.formula.variables import Table

_ROUNDING = 1e-8  # in a relation between columns that each have a mean square near 1


class SharedLines(NamedTuple):
    """The lines of levels that together repeat another line, as in ``s(x) + s(x, by=g)``."""

    positions: np.ndarray
    projector: np.ndarray  # takes the common part out of their coefficients
    move: np.ndarray  # (size, positions): the change in all the coefficients that does so


@dataclass(frozen=True, eq=False)
class Model:
    """The coefficients are those of each term in turn.

    A smooth's own coefficients do not centre it: reports subtract its mean afterwards.
    """

    terms: tuple[Term, ...]
    aliasing: tuple[Aliasing, ...]  # one for each predictor

    @classmethod
    def of(cls, terms: list[Term] | tuple[Term, ...], table: Table) -> "Model":
        model = cls(tuple(terms), ())
        count = 1 + max(term.predictor for term in terms)
        each = ([pair for pair in model if pair[0].predictor == k] for k in range(count))
        return replace(model, aliasing=tuple(identify(own, table) for own in each))

    @cached_property
    def spans(self) -> list[slice]:
        """Where each term's coefficients are."""
        ends = np.cumsum([0, *(term.basis.size for term in self.terms)]).tolist()
        return [slice(*ends[j : j + 2]) for j in range(len(self.terms))]

    @cached_property
    def slots(self) -> list[slice]:
        """Where each term's smoothing parameters are."""
        ends = np.cumsum([0, *(len(term.lam) for term in self.terms)]).tolist()
        return [slice(*ends[j : j + 2]) for j in range(len(self.terms))]

    @property
    def curve_slots(self) -> dict[str, slice]:
        """By label, where the lams are that a fit reports: all but those that ``select`` adds."""
        return {
            term.label: slice(slot.start, slot.start + term.basis.curve_lams)
            for term, slot in zip(self.terms, self.slots, strict=True)
            if term.basis.curve_lams
        }

    @property
    def n_predictors(self) -> int:
        return len(self.aliasing)

    @property
    def size(self) -> int:
        return self.spans[-1].stop

    def dense_size(self, large: int | None) -> int:
        """The coefficients of the terms that have a dense basis, other than that one."""
        return sum(
            one.basis.size for j, one in enumerate(self.terms) if one.basis.direct and j != large
        )

    @property
    def lam(self) -> np.ndarray:
        """The smoothing parameters as the formula gives them; NaN where it does not."""
        return np.array([value for term in self.terms for value in term.lam], float)

    @property
    def targets(self) -> np.ndarray:
        """The df target of each smoothing parameter, or NaN."""
        # The target is the trace less 1, and a pinned term's trace has no constant in it.
        return np.array([term.df - term.pinned for term in self.terms for _ in term.lam], float)

    @property
    def chosen(self) -> np.ndarray:
        """Which smoothing parameters the data choose."""
        return np.isnan(self.lam) & np.isnan(self.targets)

    def chooses(self, index: int) -> bool:
        """Whether the data choose how smooth a term's curves are."""
        return bool(self.chosen[self.slots[index]][: self.terms[index].basis.curve_lams].any())

    def tested_lams(self, index: int) -> np.ndarray:
        """`Basis.tested_lams`; none if the term's are given."""
        rows = self.terms[index].basis.tested_lams
        return rows if len(rows) and self.chooses(index) else rows[:0]

    @cached_property
    def free(self) -> np.ndarray:
        """False for the aliased coefficients, which are 0."""
        free = np.ones(self.size, bool)
        for part in self.aliasing:
            free[part.aliased] = False
        return free

    @cached_property
    def shared_lines(self) -> SharedLines:
        """Fitting drops the last level's line; reports treat all the levels alike instead."""
        is_line = np.zeros(self.size, bool)
        for term, span in self:
            is_line[span.start + 1 : span.start + term.basis.n_lines] = term.level is not None
        idle = np.zeros((self.size, np.sum(is_line & ~self.free)))
        idle[is_line & ~self.free] = np.eye(idle.shape[1])
        idle -= self.canonical(idle)  # each column now changes no predictor
        positions = np.flatnonzero(is_line & np.any(np.abs(idle) > _ROUNDING, axis=1))
        move = -idle @ np.linalg.pinv(idle[positions])
        return SharedLines(positions, np.eye(len(positions)) + move[positions], move)

    def balanced(self, coef: np.ndarray) -> np.ndarray:
        """The same fit, with the common part of the `shared_lines` in the line that they repeat."""
        return coef + self.shared_lines.move @ coef[self.shared_lines.positions]

    def estimated(self, index: int) -> np.ndarray:
        """Which of a term's `balanced` coefficients the data decide; centring fixes a constant."""
        own, (positions, projector, _) = self.free.copy(), self.shared_lines
        own[positions] = np.diag(projector) > _ROUNDING
        own[self.spans[index].start] &= not self.terms[index].centred
        return own[self.spans[index]]

    def tested(self, index: int) -> np.ndarray:
        """Which of a term's coefficients its test is of."""
        return self.estimated(index) & (not self.terms[index].shrunk_to_zero)

    def named(self, intercept: bool) -> dict[str, int]:
        """The position of each parametric coefficient, by name; aliased ones are left out."""
        return {
            name: position
            for term, span in self
            if term.inputs or intercept
            for name, position in zip(term.columns, range(span.start, span.stop), strict=False)
            if self.free[position]
        }

    def __iter__(self) -> Iterator[tuple[Term, slice]]:
        return zip(self.terms, self.spans, strict=True)

    def find(self, label: str) -> int:
        """The index of the term with a label."""
        return matching_label(label, [term.label for term in self.terms])

    def canonical(self, coef: np.ndarray) -> np.ndarray:
        """The same fit, with every aliased coefficient 0."""
        coef = coef.copy()
        for part in self.aliasing:
            coef[part.kept] += part.alias @ coef[part.aliased]
            coef[part.aliased] = 0
        return coef

    def evaluate(self, table: Table, coef: np.ndarray) -> np.ndarray:
        """The predictors, of shape (K, n), and then coef's own columns if it has any."""
        eta = np.zeros((self.n_predictors, len(table[ROWS]), *coef.shape[1:]))
        for term, span in self:
            eta[term.predictor] += term.evaluate(table, coef[span])
        return eta

    def transpose(self, table: Table, values: np.ndarray) -> np.ndarray:
        """``Xᵀ values``, for values of shape (K, n)."""
        return np.concatenate(
            [term.transpose(table, values[term.predictor]) for term in self.terms]
        )


def matching_label(label: str, labels: list[str]) -> int:
    """The position of a term's label among the known ones; spaces and backticks do not count."""
    if label in labels:
        return labels.index(label)
    tight = [one.replace(" ", "").replace("`", "") for one in (*labels, str(label))]
    if tight[-1] not in tight[:-1]:  # mgcv's labels for random terms
        tight[:-1] = [re.sub(r"^(re|fs)\(", "s(", one) for one in tight[:-1]]
    if tight[-1] not in tight[:-1]:
        raise ValueError(f"The model has no term {label!r}. {suggest(label, labels)}")
    return tight.index(tight[-1])
