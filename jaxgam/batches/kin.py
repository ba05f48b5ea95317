"""Groups whose models differ only in where their knots lie, and so are built together.

To read a group as `gam` would takes longer than to fit it. So one group of a kind is read, and
the others take its model with knots of their own. A group that is not plainly like the rest, say
for lack of a level, is left to be read alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxgam.bases import splines
from jaxgam.bases.parametric import Parametric
from jaxgam.bases.piecewise import PiecewiseBasis
from jaxgam.bases.spline_sets import SplineSet
from jaxgam.families.base import Family
from jaxgam.families.categorical import Categorical
from jaxgam.families.resistant import base_of
from jaxgam.formula.frames import Column
from jaxgam.formula.model import Model
from jaxgam.formula.reading import KnotRules, note_of_dropped
from jaxgam.formula.smooths import default_knots, spline_knots
from jaxgam.formula.study import Study
from jaxgam.formula.variables import Table
from jaxgam.runtime.sizes import DENSE_ROWS
from jaxgam.storage.schema import stored

# A group takes another's scaling of the parametric columns. So each must have this share of its
# spread over all the groups, and their correlations no eigenvalue below the second.
LEAST_SPREAD, LEAST_EIGENVALUE = 1e-2, 1e-3
MOST_LINES = 30


@stored("partition")
@dataclass(frozen=True, eq=False)
class Partition:
    """A study of all the groups, and the group of each row of the data."""

    whole: Study
    codes: np.ndarray

    @cached_property
    def _fitted_codes(self) -> np.ndarray:
        return self.codes[self.whole.complete][self.whole.live]

    @cached_property
    def order(self) -> np.ndarray:
        """The fitted rows, a group at a time."""
        return np.argsort(self._fitted_codes, kind="stable")

    @cached_property
    def counts(self) -> np.ndarray:
        """Of each group's fitted rows."""
        return np.bincount(self._fitted_codes, minlength=self.codes.max() + 1)

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.counts) - self.counts

    def rows(self, group: int) -> np.ndarray:
        return self.order[self.starts[group] :][: self.counts[group]]

    def padded_rows(self, groups: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Some groups' rows, filled up with copies of the first, and which are not copies."""
        real = np.arange(size) < self.counts[groups, None]
        return self.order[self.starts[groups, None] + np.arange(size) * real], real

    def study(self, group: int, like: Study, model: Model) -> Study:
        """One group's, as if it had been read alone."""
        whole, own = self.whole, self.codes == group
        complete, among = whole.complete[own], own[whole.complete]
        notes = [note for note in like.notes if note not in note_of_dropped(like.complete)]
        labels = {k: one.take(own) for k, one in whole.labels.items() if isinstance(one, Column)}
        return replace(
            like,
            model=model,
            rows=whole.rows.take(self.rows(group)),
            idle=whole.idle.take(among[~whole.live]),
            complete=complete,
            live=whole.live[among],
            notes=(*note_of_dropped(complete), *notes),
            labels=labels,
        )


@stored("kin")
@dataclass(frozen=True, eq=False)
class Kin:
    """What the members of a cohort of groups have of their own."""

    partition: Partition
    splines: dict[int, SplineSet]  # by the position of the term

    def take(self, chosen: np.ndarray) -> "Kin":
        return Kin(self.partition, {j: one.take(chosen) for j, one in self.splines.items()})

    def study(self, like: Study, slot: int, group: int) -> Study:
        terms = list(like.model.terms)
        for j, each in self.splines.items():
            terms[j] = replace(terms[j], basis=each.basis(slot))
        return self.partition.study(group, like, replace(like.model, terms=tuple(terms)))

    def evaluate(
        self, model: Model, table: Table, slots: np.ndarray, coef: np.ndarray
    ) -> np.ndarray:
        """The predictors (K, n), each row's by the member in its slot."""
        eta = np.zeros((model.n_predictors, len(slots)))
        for j, (term, span) in enumerate(model):
            x = term.covariates(table)
            if j in self.splines:
                eta[term.predictor] += self.splines[j].evaluate(x[0], slots, coef[:, span])
            else:
                eta[term.predictor] += np.einsum(
                    "nk,nk->n", term.basis.columns(x), coef[slots, span]
                )
        return eta


def find_kin(
    partition: Partition, family: Family, rules: KnotRules
) -> Iterator[tuple[np.ndarray, Kin]]:
    """Sets of like groups. ``family`` is as the user gave it."""
    whole, counts = partition.whole, partition.counts
    if not (_reads_rows_alike(whole, family) and _has_plain_terms(whole.model, rules)):
        return
    curves = {j: term for j, term in enumerate(whole.model.terms) if not term.parametric}
    alike: dict[tuple[int, ...], dict[int, list[np.ndarray]]] = {}
    for group in np.flatnonzero(_has_clear_lines(partition) & (counts <= DENSE_ROWS)).tolist():
        rows, knots = partition.rows(group), []
        for term in curves.values():
            k, df = rules[term.predictor, term.inputs[0]]
            x, count = whole.rows.table[term.inputs[0]][rows], k or default_knots(len(rows), df)
            knots.append(spline_knots(x, count, fill=k is None)[0])
        if all(len(own) > 3 and not splines.is_uneven(own) for own in knots):
            alike.setdefault(tuple(map(len, knots)), {})[group] = knots
    for found in alike.values():
        by_term = zip(curves, zip(*found.values(), strict=True), strict=True)
        sets = {j: SplineSet.on(np.array(knots)) for j, knots in by_term}
        yield np.array(list(found)), Kin(partition, sets)


def _reads_rows_alike(whole: Study, family: Family) -> bool:
    """Whether a row has the same values in its group as among all the rows."""
    family = base_of(family)
    learns = isinstance(family, Categorical) or not family.rowwise or family._start is not None
    zones = all(isinstance(key, tuple) and key[0] == "zone" for key in whole.encoding.constants)
    return zones and not (learns or whole.family.serial)


def _has_plain_terms(model: Model, rules: KnotRules) -> bool:
    """Whether it is intercepts, numbers, factors and plain splines, with none aliased."""
    for term in model.terms:
        if isinstance(term.basis, Parametric):
            if any(isinstance(coding, PiecewiseBasis) for coding in term.basis.codings):
                return False
        elif term.by or len(term.inputs) > 1 or (term.predictor, term.inputs[0]) not in rules:
            return False
    intercepts = sum(not term.inputs for term in model.terms)
    constants = sum(term.centred for term in model.terms)
    lines = sum(term.basis.n_lines for term in model.terms)
    return (
        intercepts == model.n_predictors
        and np.sum(~model.free) == constants
        and lines <= MOST_LINES
    )


def _has_clear_lines(partition: Partition) -> np.ndarray:
    """Which groups tell each unpenalized column well apart from the others."""
    (table, _, _), model = partition.whole.rows, partition.whole.model
    clear = partition.counts >= sum(term.basis.n_lines for term in model.terms)
    groups = np.flatnonzero(partition.counts)
    starts, counts = partition.starts[groups], partition.counts[groups]
    for predictor in range(model.n_predictors):
        columns, least = [], []
        for term in (one for one in model.terms if one.inputs and one.predictor == predictor):
            x = [values[partition.order] for values in term.covariates(table)]
            for column in term.basis.columns(x).T if term.parametric else x:
                least.append(LEAST_SPREAD * column.std() * term.parametric)
                columns.append(column - np.repeat(np.add.reduceat(column, starts) / counts, counts))
        if not columns:
            continue
        sums = np.empty((len(groups), len(columns), len(columns)))
        for i, j in zip(*np.tril_indices(len(columns)), strict=True):
            sums[:, i, j] = sums[:, j, i] = np.add.reduceat(columns[i] * columns[j], starts)
        roots = np.sqrt(np.diagonal(sums, axis1=1, axis2=2))
        varies = np.all(roots > np.outer(np.sqrt(counts), least), axis=1)
        roots = np.where(varies[:, None], roots, 1)
        eigenvalues = np.linalg.eigvalsh(sums / roots[:, None] / roots[..., None])
        clear[groups] &= varies & (eigenvalues[:, 0] > LEAST_EIGENVALUE)
    return clear
