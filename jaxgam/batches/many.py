"""`gam_many`'s result: many responses on one design, or one model for each group."""

import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from jaxgam.arguments import ColumnLike, TableLike
from jaxgam.batches import findings, many_effects, many_predictions
from jaxgam.batches.batch import Batch, reported
from jaxgam.batches.cohorts import Cohort
from jaxgam.batches.findings import Figures, Findings
from jaxgam.batches.responses import Responses
from jaxgam.errors import check_choice, check_level, suggest, warn
from jaxgam.estimation.functionals import Functionals, check_derivative
from jaxgam.estimation.plans import Options
from jaxgam.formula.variables import Variable
from jaxgam.results.analysis import Analysis
from jaxgam.results.band import Band
from jaxgam.results.intervals import require_linear
from jaxgam.runtime import progress
from jaxgam.runtime.threads import one_blas_thread
from jaxgam.storage.schema import stored

Alone = dict[int, Analysis | str]  # members that were fitted on their own, or why one has no fit


@stored("many")
@dataclass(frozen=True, eq=False, repr=False)
class Many(Batch):
    """The fits of `gam_many`. ``many[i]`` is one, by its position, or by its name as text."""

    names: tuple[str, ...]
    _options: Options
    _responses: Responses | None
    _alone: Alone
    _together: tuple[Cohort, ...] | None  # the rest; if None, they are the study's own members
    _findings: Findings | None
    _doubts: dict[int, tuple[str, ...]]
    _by: Variable | None

    def __getitem__(self, index: int | str) -> Any:
        return self._as_fit(self._member(self._position(index)))

    def __iter__(self) -> Iterator[Any]:
        return (self._as_fit(self._member(i)) for i in range(len(self)))

    def _position(self, index: int | str) -> int:
        if isinstance(index, str):
            if index not in self.names:
                raise ValueError(f"No member is named {index!r}. {suggest(index, self.names)}")
            return self.names.index(index)
        if isinstance(index, slice) or np.ndim(index):
            raise TypeError("many[...] takes one position or name. For several, use table().")
        number = operator.index(index)
        advice = f"For the one named {number}, write many['{number}']." * (
            str(number) in self.names
        )
        if not -len(self) <= number < len(self):
            raise IndexError(f"There is no position {number} among {len(self)} members. {advice}")
        if advice and self.names[number] != str(number):
            found = f"it is the member named {self.names[number]}"
            warn(f"many[{number}] counts from 0, so {found}. {advice}")
        return number % len(self)

    @cached_property
    def _batched(self) -> tuple[Cohort, ...]:
        if self._together is not None or self._responses is None:
            return self._together or ()
        everyone = np.arange(len(self))
        whole = Cohort(self._study, everyone, self._responses, estimates=self._members)
        return (whole.take(~np.isin(everyone, list(self._alone))),)

    @cached_property
    def _cohorts(self) -> list[Cohort]:
        """Every member that has a fit is in one."""
        fits = [Cohort.of(fit, i) for i, fit in self._alone.items() if isinstance(fit, Analysis)]
        return [*self._batched, *fits]

    @cached_property
    def _homes(self) -> dict[int, tuple[Cohort, int]]:
        return {
            i: (one, slot) for one in self._batched for slot, i in enumerate(one.positions.tolist())
        }

    def _member(self, position: int) -> Analysis:
        if isinstance(alone := self._alone.get(position), str):
            raise ValueError(f"Member {self.names[position]!r} has no fit. {alone}")
        if alone is not None:
            return alone
        cohort, slot = self._homes[position]
        fit = cohort.member(slot, self._options)
        return replace(fit, study=replace(fit.study, doubts=self._doubts.get(position, ())))

    @cached_property
    def _figures(self) -> Figures:
        """The batch's own findings, to which it adds those of any member that they lack."""
        found = self._findings or Findings.empty(len(self))
        lacking = np.flatnonzero(self._usable & ~found.known)
        with one_blas_thread(), progress.counter(len(lacking)) as bar:
            for i in lacking.tolist():
                try:
                    found.record(np.array(i), findings.of_one(self._member(i)))
                except ValueError as error:
                    warn(f"Member {self.names[i]!r} has no tests. {error}")
                bar.update()
        model = self._study.model
        order = [*model.named(True), *(term.label for term in model.terms)]
        return {
            kind: {name: each[name] for name in dict.fromkeys([*order, *each]) if name in each}
            for kind, each in found.figures.items()
        }

    def _warn_of_baselines(self) -> None:
        """A group that lacks a factor's first level has other contrasts under the same names."""
        variables, terms = self._study.encoding.variables, self._study.model.terms
        kind = "group" if self._responses is None else "member"
        for key in dict.fromkeys(key for term in terms if term.parametric for key in term.inputs):
            first = variables[key].levels[:1]
            lacking = [
                one
                for one in self._cohorts
                if one.study.encoding.variables[key].levels[:1] != first
            ]
            if lacking:
                name = self.names[lacking[0].positions[0]]
                warn(
                    f"{len(lacking)} {kind}(s), such as {name!r}, lack the level {first[0]!r} of "
                    f"{variables[key].label}. So their intercept and contrasts are against another "
                    "level, and cannot be compared with the others'."
                )

    def _figure(self, kind: str) -> dict[str, np.ndarray]:
        return {name: values.copy() for name, values in self._figures[kind].items()}

    @property
    def params(self) -> dict[str, np.ndarray]:
        """The family's parameters in each member."""
        if self._by is None or not self._study.family.serial:
            return super().params
        # How rho is held depends on the gaps between a group's own times.
        rho = np.full(len(self), np.nan)
        for cohort in self._cohorts:
            rho[cohort.positions] = reported(cohort.study.family, cohort.members.theta)["rho"]
        return {"rho": rho}

    @property
    def coef(self) -> dict[str, np.ndarray]:
        """Each parametric coefficient in each member; NaN where it has none."""
        self._warn_of_baselines()
        return self._figure("coef")

    @property
    def se(self) -> dict[str, np.ndarray]:
        """The standard error of each of `coef`."""
        return self._figure("se")

    @property
    def edf(self) -> dict[str, np.ndarray]:
        """Each term's share of the trace of each member's fit."""
        return self._figure("edf")

    @property
    def p_values(self) -> dict[str, np.ndarray]:
        """Each term's p-value in each member; NaN where the fit failed."""
        return self._figure("p_values")

    def table(self) -> pd.DataFrame:
        """A row for each member. ``q`` is p after Benjamini and Hochberg's FDR adjustment."""
        self._warn_of_baselines()
        columns = {"converged": self.converged, "deviance": self.deviance, **self.params}
        for kind, figures in self._figures.items():
            for label, values in figures.items():
                columns[f"{kind.removesuffix('_values')} {label}"] = values
                if kind == "p_values":
                    q, known = values.copy(), np.isfinite(values)
                    q[known] = (
                        scipy.stats.false_discovery_control(values[known]) if known.any() else []
                    )
                    columns[f"q {label}"] = q
        return pd.DataFrame(
            {k: v for k, v in columns.items() if np.ndim(v) == 1}, index=list(self.names)
        )

    @cached_property
    def _functionals(self) -> Functionals:
        return Functionals.of(self._study, self._study.model)

    def effect(
        self,
        label: str,
        at: ArrayLike | None = None,
        *,
        level: float = 0.95,
        derivative: int = 0,
        simultaneous: bool = False,
    ) -> Band:
        """One term with its band, as `Fit.effect` gives it, with the members along the last axis.

        It is NaN for a member that failed, and at a level that a member lacks.
        """
        check_level(level)
        check_derivative(derivative)
        index = self._study.model.find(label)
        require_linear(term := self._study.model.terms[index])
        x, shown = self._functionals.points(index, at)
        request = many_effects.Request(self._study, term.label, x, level, derivative, simultaneous)
        with one_blas_thread():
            limits = many_effects.empty(request, len(self))
            many_effects.add_compiled(limits, request, self._batched, self._options)
            for i in np.flatnonzero(self._usable & np.isnan(limits[1]).all(axis=0)).tolist():
                limits[..., i] = many_effects.of_one(request, self._member(i))
        limits[..., ~self._usable] = np.nan
        return Band(shown, *limits)

    def predict(
        self, new: TableLike, type: str = "response", *, offset: ColumnLike | None = None
    ) -> np.ndarray:
        """Each member's prediction for each row, of shape (rows, members).

        It is NaN for a member that failed, and in a row with a level that the member lacks.
        ``offset`` may have a column for each member.
        """
        check_choice(type, ("response", "link"), "type")
        own = np.asarray(offset, float) if offset is not None and np.ndim(offset) == 2 else None
        rows = many_predictions.NewRows.of(self._study, new, offset if own is None else 0.0)
        return many_predictions.of_all(rows, self._cohorts, len(self), type, own)

    def predict_by_group(
        self,
        new: TableLike,
        type: str = "response",
        *,
        offset: ColumnLike | None = None,
        by: ColumnLike | None = None,
    ) -> np.ndarray:
        """Each row's prediction by its own group's model; NaN for a group with no fit.

        The groups are read from the column that was fitted as ``by``, unless it is given here.
        """
        check_choice(type, ("response", "link"), "type")
        if self._responses is not None:
            raise ValueError("predict_by_group is for gam_many(by=). With responses=, use predict.")
        rows = many_predictions.NewRows.of(self._study, new, offset)
        variable = self._by or Variable("", "group", self.names)
        if by is None and not variable.source:
            raise ValueError("The groups' column is not known, so give each row's group as by=.")
        column = rows.frame.argument(variable.label if by is None else by, "by")
        codes = replace(variable, source=variable.source or "by").encode(column)
        return many_predictions.by_group(rows, self._cohorts, codes, len(self), type)
