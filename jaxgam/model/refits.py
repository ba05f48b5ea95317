"""Refits of one model: the bootstrap, paths over lam, cross-validation, a test of additivity."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxgam.bases.parametric import Parametric
from jaxgam.errors import check_choice, check_count
from jaxgam.fitting.state import solved
from jaxgam.formula.frames import Frame, as_factor
from jaxgam.formula.terms import Term
from jaxgam.formula.variables import take
from jaxgam.inference import distribution
from jaxgam.inference.solution import solution_at
from jaxgam.model.batch import Batch, fit_members, report_failures, usable, with_lam
from jaxgam.model.bootstrap import Bootstrap, Resampler
from jaxgam.model.diagnostics import Diagnosed
from jaxgam.model.estimate import estimate, report_doubts
from jaxgam.model.plots import name_axes, panels
from jaxgam.model.saving import savable


@savable
@dataclass(frozen=True, eq=False, repr=False)
class Path(Batch):
    """Fits along a grid of lam; ``path[i]`` is one of them."""

    _fit: Diagnosed
    _along: str

    def __getitem__(self, index: int) -> Any:
        member = [part[index] for part in self._members]
        study = with_lam(self._study, member[2])
        return type(self._fit)(study, solution_at(study, *member), self._fit._options)

    @cached_property
    def df_residual(self) -> np.ndarray:
        """The number of rows less the trace of each fit."""
        return np.array([self[i].df_residual for i in range(len(self))])

    @property
    def gcv(self) -> np.ndarray:
        """``n × deviance / df_residual²``."""
        return len(self._study.rows.y) * self.deviance / self.df_residual**2

    def plot(self, *, ax: Any = None) -> Any:
        """GCV against lam; returns the Figure."""
        return _curve(
            self.lam[self._along].reshape(len(self), -1)[:, 0], self.gcv, 0, self._along, "GCV", ax
        )


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """``deviance[g, k]`` is fold k's held-out deviance for each row, at grid point g."""

    lam: dict[str, np.ndarray]
    deviance: np.ndarray
    converged: np.ndarray
    fold: np.ndarray  # of each fitted row

    @property
    def mean(self) -> np.ndarray:
        """The held-out deviance for each row, at each grid point."""
        return np.average(self.deviance, axis=1, weights=np.bincount(self.fold))

    @property
    def se(self) -> np.ndarray:
        """The standard error of `mean`, from the spread of the folds."""
        return self.deviance.std(axis=1, ddof=1) / np.sqrt(self.deviance.shape[1])

    def plot(self, *, ax: Any = None) -> Any:
        """The held-out deviance against lam; returns the Figure."""
        if not self.lam:
            raise ValueError("There is a curve to plot only with cross_validate(lam={...}).")
        label, lam = next(iter(self.lam.items()))
        return _curve(lam, self.mean, self.se, label, "held-out deviance", ax)


class ProductTest(NamedTuple):
    """The coefficient of the product of two fitted terms, and its test against zero."""

    estimate: float
    se: float
    p_value: float


def _curve(lam: np.ndarray, values: np.ndarray, se: Any, label: str, name: str, ax: Any) -> Any:
    figure, (ax, *_) = panels(1, ax)
    ax.semilogx(lam, values)
    ax.fill_between(lam, values - se, values + se, alpha=0.25, lw=0)
    ax.axvline(lam[np.nanargmin(values)], color="0.5", ls=":")
    name_axes(ax, f"lam of {label}", name)
    return figure


class Refitted(Diagnosed):
    """Every refit keeps this fit's knots and levels."""

    def _codes(self, value: Any, name: str) -> np.ndarray:
        """A grouping of the fitted rows, from a column's name or an array."""
        study, frame = self._study, Frame(self._study.labels)
        if isinstance(value, str) and value not in frame:
            raise ValueError(
                f"{name}={value!r} is not a column that the fit kept: it keeps the formula's "
                "variables, and other columns of labels or whole numbers. Pass an array instead."
            )
        frame.rows = len(study.complete)
        codes = as_factor(frame.argument(value, name)).values[study.complete][study.live]
        if np.isnan(codes).any():
            raise ValueError(f"{name} has missing values.")
        return np.unique(codes, return_inverse=True)[1]

    def bootstrap(
        self,
        n: int,
        *,
        seed: int,
        kind: str = "cases",
        reselect: bool = False,
        cluster: Any = None,
        strata: Any = None,
    ) -> Bootstrap:
        """n refits to resampled data.

        Args:
            n: the number of replicates.
            seed: with its index, this alone decides a replicate.
            kind: ``"cases"``, ``"bayesian"``, ``"parametric"``, or ``"wild"`` (Gaussian only).
            reselect: choose lam again in each replicate, instead of keeping the fit's.
            cluster: resample whole clusters; a column's name or an array.
            strata: resample within each stratum; a column's name or an array.
        """
        check_choice(kind, ("cases", "bayesian", "parametric", "wild"), "kind")
        study, rows = self._study, len(self._study.rows.y)
        if kind == "wild" and study.family.name != "gaussian":
            raise ValueError("The wild bootstrap is for the Gaussian family. Use kind='cases'.")
        if kind == "parametric" and (cluster is not None or strata is not None):
            raise ValueError(
                "The parametric bootstrap draws independent rows: no cluster or strata."
            )
        unit = np.arange(rows) if cluster is None else self._codes(cluster, "cluster")
        if study.family.matched:  # a set is drawn whole, so a cluster must hold whole sets
            sets = np.unique(study.rows.y[:, -1], return_inverse=True)[1]
            unit = sets if cluster is None else unit
            if len(np.unique(sets * rows + unit)) > sets.max() + 1:
                raise ValueError("Each matched set must lie in one cluster.")
        stratum = np.zeros(rows, int) if strata is None else self._codes(strata, "strata")
        keys, unit = np.unique(stratum * rows + unit, return_inverse=True)
        sizes = np.bincount(keys // rows)
        if len(np.unique(keys % rows)) < len(keys) or sizes.max() < 2:
            raise ValueError("Each cluster must lie in one stratum, and there must be several.")
        resampler = Resampler(self, kind, check_count(seed, "seed", 0), unit, sizes)
        study = study if reselect else with_lam(study, self._solution.lam)
        members = fit_members(study, self._options, resampler, check_count(n, "n"), self)
        report_failures(members.status, self)
        return Bootstrap(study, members, self, resampler)

    def product_test(self, first: str, second: str) -> ProductTest:
        """Nelder's test of additivity: refit with the product of two terms as a covariate.

        It has one degree of freedom, so it is sharper than ``ti(x, z)`` for an interaction
        of that form. The terms keep their lam.
        """
        study, labels = with_lam(self._study, self._solution.lam), self.terms
        a, b = (study.model.terms[study.model.find(label)] for label in (first, second))
        if a is b or a.predictor != b.predictor or not (a.inputs and b.inputs):
            raise ValueError("The test takes two different terms of one predictor.")
        values = self._functionals.terms(study.rows.table, self._estimate)
        name = f"{a.label} × {b.label}"
        product = values[:, labels.index(a.label)] * values[:, labels.index(b.label)]
        rows = study.rows._replace(table={**study.rows.table, name: product})
        added = Term(name, a.predictor, (name,), Parametric((None,)), (name,))
        study = replace(study, rows=rows).with_terms([*study.model.terms, added])
        if not study.model.free[-1]:
            raise ValueError(f"{name} is zero or already in the model, so there is no test.")
        wider = Diagnosed(*estimate(study, self._options), self._options)
        report_doubts(wider._study, wider._solution)
        return ProductTest(wider.coef[name], wider.se[name], wider.p_values[name])

    def _grid(self, lam: Mapping[str, Any]) -> np.ndarray:
        model = self._study.model
        columns = {
            model.find(label): np.atleast_1d(np.asarray(one, float)) for label, one in lam.items()
        }
        shapes = {one.shape for one in columns.values()}
        if len(shapes) != 1 or not all(
            one.ndim == 1 and one.size and np.all(one >= 0) for one in columns.values()
        ):
            raise ValueError("lam must map labels to equally long vectors of numbers ≥ 0.")
        grid = np.tile(self._solution.lam, (*shapes.pop(), 1))
        for index, values in columns.items():
            if (label := model.terms[index].label) not in model.curve_slots:
                raise ValueError(f"{label} has no lam.")
            grid[:, model.curve_slots[label]] = values[:, None]
        return grid

    def path(self, lam: Mapping[str, Any]) -> Path:
        """A fit for each entry of ``lam``, such as ``{"s(age)": np.logspace(-2, 6, 200)}``.

        Several terms move in step, and the others keep this fit's lam.
        """
        grid, study = self._grid(lam), with_lam(self._study, self._solution.lam)
        members = fit_members(study, self._options, lambda i: {"lam": grid[i]}, len(grid), self)
        report_failures(members.status, self)
        return Path(
            study, members, self, study.model.terms[study.model.find(next(iter(lam)))].label
        )

    def cross_validate(
        self, folds: Any = 10, *, seed: int = 0, lam: Mapping[str, Any] | None = None
    ) -> CrossValidation:
        """K-fold cross-validation. ``folds`` is K, or each row's fold as a name or an array.

        With ``lam``, it runs along that grid, as `path` does. Otherwise each fold chooses
        its smoothness as the fit did.
        """
        study, (table, y, prior) = self._study, self._study.rows
        if not study.family.rowwise:
            raise ValueError(
                "A partial likelihood does not split by row. Compare fits by their aic."
            )
        if isinstance(folds, str) or np.ndim(folds):
            fold = self._codes(folds, "folds")
        else:
            fold = np.random.default_rng(seed).permutation(len(y)) % check_count(folds, "folds", 2)
        count = check_count(fold.max() + 1, "The number of folds", 2)
        grid = study.model.lam[None] if lam is None else self._grid(lam)
        study = study if lam is None else with_lam(study, self._solution.lam)

        def own(indices: np.ndarray) -> dict[str, np.ndarray]:
            kept = fold != indices[:, None] % count
            return {
                "weights": kept * prior,
                "observations": 1.0 * kept.sum(1),
                "lam": grid[indices // count],
            }

        members = fit_members(study, self._options, own, len(grid) * count, self)
        report_failures(members.status, self)
        losses = np.full(len(members.status), np.nan)
        for i in np.flatnonzero(usable(members.status)):
            rows = fold == i % count
            some, params = take(table, rows), study.family.unflatten(members.theta[i])
            eta = study.model.evaluate(some, members.coef[i]) + study.offset(some)
            losses[i] = distribution.losses(study.family, params, eta, y[rows], prior[rows]).mean()
        given = {label: np.asarray(one, float) for label, one in (lam or {}).items()}
        return CrossValidation(
            given, losses.reshape(-1, count), solved(members.status).reshape(-1, count), fold
        )
