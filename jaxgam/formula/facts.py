"""What the data, and the rest of a formula, say of a variable before it is given a role.

R's tables mark each factor. In Python an id often arrives as an integer, so its type cannot tell
it from a measurement, and the way that the other terms use it has to.
"""

import ast
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxgam.formula.bad_cells import has_bad_cells, require_numeric
from jaxgam.formula.expressions import FACTOR_FUNCTIONS, Evaluator, called, label, name_of, tree
from jaxgam.formula.frames import Column, Frame
from jaxgam.formula.misread import date_among


class Facts(NamedTuple):
    """Each method takes a variable's escaped source."""

    frame: Frame
    context: Mapping[str, Any]
    numbers: frozenset[str] = frozenset()  # the columns that some term uses as numbers
    groupings: frozenset[str] = frozenset()  # those that group the rows, as in re(g)
    factors: frozenset[str] = frozenset()  # those that are made a fixed factor, as in C(g)

    def with_uses(self, needs: Iterable[tuple[str, str]]) -> "Facts":
        """The facts, with how some terms use their variables: each a source and a role."""
        numbers, groupings, factors = set(self.numbers), set(self.groupings), set(self.factors)

        def record(node: ast.AST, uses: set[str]) -> None:
            if (name := name_of(node)) is not None:
                uses.add(name)
            elif isinstance(node, ast.Call):
                is_factor = called(node) in FACTOR_FUNCTIONS
                inner = numbers if not is_factor else groupings if uses is groupings else factors
                for argument in node.args:
                    record(argument, inner)
            elif not isinstance(node, ast.Compare):
                is_combination = isinstance(getattr(node, "op", None), ast.MatMult)
                for part in ast.iter_child_nodes(node):
                    record(part, uses if is_combination else numbers)

        for source, role in needs:
            if role != "by":  # which may be either
                record(tree(source), groupings if role == "group" else numbers)
        return Facts(self.frame, self.context, *map(frozenset, (numbers, groupings, factors)))

    def column(self, source: str) -> Column:
        return Evaluator(self.frame, {}, {}, self.context).column(source)

    def is_column(self, source: str) -> bool:
        return name_of(tree(source)) in self.frame.names

    def is_factor(self, source: str) -> bool:
        column = self.column(source)
        return column.categorical or column.kind == "flag"

    def is_misread(self, source: str) -> bool:
        """Whether it is text that is mostly numbers, as one bad cell leaves a numeric column."""
        return has_bad_cells(self._replace(frame=self.frame.whole).column(source))

    def is_named(self, source: str) -> bool:
        """Whether it is a column of labels that are neither numbers nor dates."""
        if not self.is_column(source):
            return False
        column = self.column(source)
        return (
            column.categorical
            and all(level[:1].isalpha() for level in column.levels)
            and not date_among(column.levels)
        )

    def values(self, source: str) -> np.ndarray:
        """Its finite values in the whole table, so that all the groups of a batch read it alike."""
        values = self._replace(frame=self.frame.whole).column(source).values
        return values[np.isfinite(values)]

    def is_binary(self, source: str) -> bool:
        """Whether it holds only the numbers 0 and 1, or flags."""
        is_numeric = not self.column(source).categorical
        return is_numeric and bool(np.isin(self.values(source), (0, 1)).all())

    def is_fractional(self, source: str) -> bool:
        """Whether it has values that could not be integer codes."""
        values = self.values(source)
        return self.column(source).kind != "date" and bool(np.any(values != np.trunc(values)))

    def varies_slower(self, source: str, other: str) -> bool:
        """Whether it changes from row to row far less often, as an id does in a long table."""
        changes = [np.count_nonzero(np.diff(self.values(each))) for each in (source, other)]
        return bool(2 * changes[0] <= changes[1])

    def is_used_as_number(self, source: str) -> bool:
        return name_of(tree(source)) in self.numbers

    def is_used_only_to_group(self, source: str) -> bool:
        return name_of(tree(source)) in self.groupings - self.numbers

    def is_used_only_as_labels(self, source: str) -> bool:
        """Whether the other terms take it for a grouping or a factor, and none for a number."""
        return name_of(tree(source)) in (self.groupings | self.factors) - self.numbers

    def extent(self, source: str) -> float:
        column = self.column(source)
        require_numeric(column, label(tree(source)))
        values = column.values[np.isfinite(column.values)]
        return float(np.ptp(values)) if len(values) else np.nan
