"""The columns of `gam_many`'s responses, as members of a batch."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from jaxgam.batches import gaps
from jaxgam.estimation.estimate import prepared
from jaxgam.estimation.plans import Options
from jaxgam.families.base import Family, OutsideSupport
from jaxgam.families.categorical import Categorical
from jaxgam.families.cox import Cox
from jaxgam.families.exponential import Linked
from jaxgam.families.resistant import base_of
from jaxgam.formula.bad_cells import name_bad_cell
from jaxgam.formula.study import ARRAY_OFFSET, Rows, Study
from jaxgam.storage.schema import stored


@stored("responses")
@dataclass(frozen=True, eq=False)
class Responses:
    """The (n, m) or (n, m, c) responses, and any (n, m) weights and offsets, of one study."""

    study: Study
    matrices: dict[str, Any]

    @classmethod
    def of(cls, study: Study, given: dict[str, Any], options: Options, missing: str) -> "Responses":
        """The study has no response, and is not yet `prepared`."""
        matrices = {name: _own_copy(values, name) for name, values in given.items()}
        responses, rows = matrices["responses"], len(study.complete)
        count = responses.shape[1] if responses.ndim in (2, 3) else 0
        for name, matrix in matrices.items():
            shape = matrix.shape[:2] if matrix is responses else matrix.shape
            if shape != (rows, count) or 0 in matrix.shape:
                raise ValueError(f"{name} has shape {matrix.shape}, not (n, m) with n = {rows}.")
        _check_family(base_of(study.family), responses.shape)
        if missing == "drop":
            matrices = gaps.dropping_missing(study, matrices)
        if responses.ndim == 3:
            study = cls(study, matrices)._with_placeholder()
        return cls(prepared(study, options), matrices)

    def _with_placeholder(self) -> Study:
        """The study with a y that tells a likelihood the responses' shape, and of any infinity."""
        study, shape = self.study, self(np.zeros(1, int))["y"].shape[1:]
        y = np.full(shape, np.inf if np.isinf(self.matrices["responses"]).any() else 0.0)
        if study.family.takes_strata:
            y[:, -1] = study.rows.y[:, -1]
        idle = study.idle._replace(y=np.zeros((len(study.idle.y), *shape[1:])))
        return replace(study.with_response(y), idle=idle)

    def __len__(self) -> int:
        return self.matrices["responses"].shape[1]

    @cached_property
    def _used(self) -> np.ndarray | slice:
        used = np.flatnonzero(self.study.complete)[self.study.live]
        return slice(None) if len(used) == len(self.study.complete) else used

    def __call__(self, indices: np.ndarray) -> dict[str, np.ndarray]:
        study, family = self.study, base_of(self.study.family)
        parts: dict[str, Any] = {k: v[:, indices] for k, v in self.matrices.items()}
        parts = {
            k: (v.toarray() if sparse.issparse(v) else v)[self._used].swapaxes(0, 1).astype(float)
            for k, v in parts.items()
        }
        # A value outside the support becomes NaN, which ends that member alone.
        y, weights = parts["responses"], parts.get("weights")
        if weights is not None:
            weights = np.where(weights >= 0, weights, np.nan)
        if y.ndim == 3 and not family.is_users:
            y, weights = self._adapted(y, weights)
        elif isinstance(family, Linked):
            y = np.where(family.supports(y), y, np.nan)
        fields = {"y": y}
        if weights is not None:
            count = 1.0 * np.sum(weights > 0, axis=1)
            fields |= {"weights": weights, "precision": weights, "observations": count}
        if "offset" in parts:
            fields["offset"] = np.tile(study.offset(study.rows.table), (len(y), 1, 1))
            fields["offset"][:, 0] += parts["offset"]
        return fields

    def _adapted(self, y: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Responses of several columns, and their weights, as a built-in family fits them."""
        family, (_, placeholder, prior) = self.study.family, self.study.rows
        weights = np.tile(prior, (len(y), 1)) if weights is None else weights
        if family.takes_strata:
            y = np.dstack([y, np.tile(placeholder[:, -1], (len(y), 1))])
        adapted = np.full(y.shape if family.takes_strata else y.shape[:2], np.nan)
        for own, own_weights, result in zip(y, weights, adapted, strict=True):
            live = own_weights > 0
            with suppress(OutsideSupport):
                _, result[live], own_weights[live] = family.adapt(
                    own[live], own_weights[live], (), "responses"
                )
        return adapted, weights

    def unlike_the_rest(self) -> np.ndarray:
        """As in `gaps`."""
        if "weights" not in self(np.zeros(1, int)):
            return np.zeros(0, int)
        return gaps.unlike_the_rest(self.study, lambda some: self(some)["weights"], len(self))

    def own(self, index: int) -> dict[str, np.ndarray]:
        """One member's part of each matrix, with a row for each of the data's."""
        parts = {name: matrix[:, [index]] for name, matrix in self.matrices.items()}
        return {k: (v.toarray() if sparse.issparse(v) else v)[:, 0] for k, v in parts.items()}

    def fault(self, index: int) -> str | None:
        """What is wrong with a member's data, if anything is."""
        own, family = self.own(index), base_of(self.study.family)
        weights = own.get("weights", 1.0) * (gaps.prior_weights(self.study) > 0)
        if np.any(weights < 0):
            return f"Its weights must not be negative, but that of row {np.argmax(weights < 0)} is."
        for name, values in own.items():
            absent = np.isnan(values).reshape(len(weights), -1).any(axis=1) & (weights != 0)
            if absent.any():
                remedy = "Correct it, or pass missing='drop' to leave it out of that member."
                return f"{name}= has a missing value for it in row {np.argmax(absent)}. {remedy}"
        if isinstance(family, Linked):
            y, live = own["responses"].astype(float), weights > 0
            try:
                family.adapt(y[live], weights[live], (), "responses")
            except OutsideSupport as error:
                return str(error)
        return None

    def study_of(self, index: int) -> Study:
        study = self.study
        fields, table = (
            {k: v[0] for k, v in self(np.array([index])).items()},
            dict(study.rows.table),
        )
        if "offset" in fields:
            table[ARRAY_OFFSET] = fields["offset"][0] - study.offset(table)[0]
        rows = Rows(table, fields["y"], fields.get("weights", study.rows.weights))
        return replace(study, rows=rows).without(rows.weights == 0)


def _check_family(family: Family, shape: tuple[int, ...]) -> None:
    if isinstance(family, Categorical) or family.matched:
        raise ValueError("With responses=, each column must be numbers. For this family, use by=.")
    if isinstance(family, Cox) and shape[2:] != (2,):
        raise ValueError("For the cox family, responses has shape (n, m, 2): times and events.")


def _own_copy(values: Any, name: str) -> Any:
    """In the type that they came in, if that is a number's, and with each member's together."""
    if sparse.issparse(values):
        return sparse.csc_array(values, copy=True)
    if np.ma.is_masked(values):
        values = values.astype(float).filled(np.nan)
    is_numbers = isinstance(values, np.ndarray) and values.dtype.kind in "biuf"
    try:
        return np.array(values, None if is_numbers else float, order="F")
    except (TypeError, ValueError) as error:
        name_bad_cell(values, name)
        raise ValueError(f"{name} must be a table of numbers: {error}.") from None
