"""Bootstrap replicates of a fit, and bands from them."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from jaxgam.arguments import AxesLike, ColumnLike, TableLike
from jaxgam.bases.base import blocks
from jaxgam.bases.shaped import ShapedBasis
from jaxgam.batches.batch import BLOCK_CELLS, AsFit, Batch
from jaxgam.batches.replicate import Replicate
from jaxgam.batches.resampling import Resampler
from jaxgam.batches.unseen import unseen_errors
from jaxgam.errors import check_choice, check_count, check_level
from jaxgam.estimation import distribution
from jaxgam.estimation.members import Base, fit_members, report_failures, usable
from jaxgam.fitting.batch import Members
from jaxgam.formula.variables import take
from jaxgam.results import influence
from jaxgam.results.analysis import Analysis
from jaxgam.results.band import Band
from jaxgam.results.drawing import draw_band, name_axes, panels
from jaxgam.results.intervals import new_responses, response_draws
from jaxgam.runtime.threads import one_blas_thread
from jaxgam.storage.schema import stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SHIFTED_AT_ONCE = 256  # replicates


def bootstrap(resampler: Resampler, n: int, reselect: bool, as_fit: AsFit) -> "Bootstrap":
    analysis, count = resampler.analysis, check_count(n, "n")

    def curvature() -> tuple[np.ndarray, float]:
        return analysis.posterior.unreported_root, influence.greatest_leverage(analysis)

    base = Base(analysis.solution, curvature)
    held = () if resampler.kind == "parametric" else resampler.held
    fixed = held if reselect else None
    study = analysis.study.with_lam(analysis.solution.lam, fixed)
    refitted = replace(study, rows=resampler.rows)
    members = fit_members(refitted, analysis.options, resampler, count, base)
    for some in blocks(count, SHIFTED_AT_ONCE):
        for index, shift in resampler.level_shifts(np.arange(count)[some]).items():
            members.coef[some, study.model.spans[index]] += shift
    if (kept := usable(members.status)).any():
        _recentre_dispersion(resampler, members, kept)
    report_failures(members.status, base)
    return Bootstrap(study, members, as_fit, resampler)


def _recentre_dispersion(resampler: Resampler, members: Members, kept: np.ndarray) -> None:
    """Move the replicates, in place, by the bias that redrawn random effects give a dispersion.

    Their levels take up more than their share of the noise. The dispersion is among the family's
    parameters, or is one of several predictors; which one is not known.
    """
    study, solution = resampler.analysis.study, resampler.analysis.solution
    if resampler.overfits and study.family.has_intercept:
        members.theta[:] += solution.theta - np.median(members.theta[kept], axis=0)
    if resampler.redrawn and study.model.n_predictors > 1 and kept.sum() > 1:
        for term, span in study.model:
            if not isinstance(term.basis, ShapedBasis):  # a shift could break its shape
                members.coef[:, span] += solution.coef[span] - members.coef[kept, span].mean(axis=0)


@stored("bootstrap")
@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Batch):
    """Replicates of a fit. Those that failed are left out of every band.

    Replicates scatter about the penalized fit and share its bias. So by default each is
    moved by a draw of that bias, from ``φ H⁻¹ S H⁻¹``, and the band is symmetric about the
    fit. ``method="percentile"`` gives the plain quantiles.
    """

    _resampler: Resampler

    @property
    def _base(self) -> Analysis:
        return self._resampler.analysis

    def weights(self, index: int) -> np.ndarray:
        """The weight of each row in one replicate."""
        if not -len(self) <= index < len(self):
            raise IndexError(f"There is no position {index} among {len(self)} replicates.")
        return self._study.in_place(self._resampler.weights(range(len(self))[index]), 0)

    @cached_property
    def _scales(self) -> np.ndarray:
        """Each replicate's dispersion, which follows its deviance."""
        base = self._base
        if not (self._study.family.has_scale and base.solution.deviance > 0):
            return np.full(len(self), base.scale)
        deviance, typical = self._members.deviance, base.solution.deviance
        if self._resampler.overfits and self._usable.any():
            typical = np.median(deviance[self._usable])
        return base.scale * deviance / typical

    @cached_property
    def _reported(self) -> np.ndarray:
        """Each replicate's reported vector, as a column."""
        return self._base.functionals.reported(self._members.coef.T, self._members.theta.T)

    @property
    def _kept(self) -> np.ndarray:
        if self._usable.sum() < 2:
            raise ValueError("A band needs at least two replicates that converged.")
        return self._reported if self._usable.all() else self._reported[:, self._usable]

    @property
    def coef(self) -> dict[str, np.ndarray]:
        """Each parametric coefficient in each replicate."""
        return {k: v.copy() for k, v in self._base.functionals.named(self._reported).items()}

    @property
    def se(self) -> dict[str, float]:
        """The standard deviation of each parametric coefficient."""
        return {
            k: float(v.std(ddof=1)) for k, v in self._base.functionals.named(self._kept).items()
        }

    @cached_property
    def _shrinkage(self) -> tuple[np.ndarray, Generator]:
        """Draws of the bias, which all the bands share, and their generator after them."""
        moving, redrawn = self._resampler.moving, self._resampler.redrawn
        rng = np.random.default_rng([self._resampler.seed, 0, 1])
        return unseen_errors(self._base.posterior, moving, redrawn, self._usable.sum(), rng), rng

    def _bias(self, index: int | None) -> np.ndarray:
        """Draws of the error that resampling cannot show, in the covariance's own model."""
        posterior, (shrinkage, rng) = self._base.posterior, self._shrinkage
        of_lam = posterior.lam_factor if index is None else posterior.lam_error(index)
        noise = copy.deepcopy(rng).standard_normal((of_lam.shape[1], shrinkage.shape[1]))
        return shrinkage + of_lam @ noise

    @one_blas_thread()
    def effect(
        self,
        label: str,
        at: ArrayLike | None = None,
        *,
        level: float = 0.95,
        derivative: int = 0,
        simultaneous: bool = False,
        method: str = "bias-aware",
    ) -> Band:
        """One centred term or its derivative, as `Fit.effect` gives it."""
        base, index = self._base, self._study.model.find(label)
        x, shown = base.functionals.points(index, at)
        values = base.functionals.effect(index, x, self._kept, derivative)
        if method == "bias-aware":
            values += base.posterior.functionals.effect(index, x, self._bias(index), derivative)
        estimate = base.functionals.effect(index, x, base.estimate, derivative)
        return Band(shown, *_limits(estimate, values, level, simultaneous, method))

    def interval(
        self,
        new: TableLike,
        *,
        kind: str = "confidence",
        level: float = 0.95,
        type: str = "response",
        simultaneous: bool = False,
        method: str = "bias-aware",
        offset: ColumnLike | None = None,
        weights: ColumnLike | None = None,
    ) -> Band:
        """A band for each row's mean or for a new response, as `Fit.interval` gives it."""
        check_choice(kind, ("confidence", "prediction"), "kind")
        check_choice(type, ("response", "link"), "type")
        if kind == "prediction" and (simultaneous or type == "link"):
            raise ValueError("A prediction interval is pointwise, and on the response scale.")
        base, study, coef = self._base, self._study, self._kept
        table, missing = new_responses(study, new, offset, weights)
        bias, parts = self._bias(None) if method == "bias-aware" else None, []
        theta = base.functionals.theta(coef).T
        if bias is not None and base.mean_has_params:
            theta = theta + base.posterior.functionals.theta(bias).T
        for rows in blocks(
            len(missing), len(missing) if simultaneous else 1 + BLOCK_CELLS // len(self)
        ):
            some = take(table, rows)
            eta = study.model.evaluate(some, coef) + study.offset(some)[..., None]
            eta += 0 if bias is None else base.posterior.model.evaluate(some, bias)
            centre = base.predictors(some)
            limits = _limits(centre, eta, level, simultaneous, method)
            if type == "link":
                parts.append(np.stack([one[0] if len(one) == 1 else one.T for one in limits]))
                continue
            if kind == "prediction":
                scales = self._scales[self._usable]
                values = response_draws(base, some, theta, scales, eta, rows.start)
            else:
                values = distribution.on_scale(study.family, theta, eta, type)
            mean = base.means(centre)
            mean = mean if mean.shape == values.shape[:-1] else values.mean(axis=-1)
            band = _limits(mean, values, level, simultaneous, "percentile")
            of_one_predictor = len(eta) == 1 and values.ndim == 2 and not base.mean_has_params
            if kind == "confidence" and of_one_predictor:
                band[2:] = np.sort([base.means(one) for one in limits[2:]], axis=0)
            parts.append(band)
        columns = np.concatenate(parts, axis=1)
        columns[:, missing] = np.nan
        return Band(np.arange(len(missing), dtype=float), *columns)

    def statistic(
        self, function: Callable[[Any], Any], *, level: float = 0.95, simultaneous: bool = False
    ) -> Band:
        """A percentile band for ``function(fit)``, a number or a vector, over the replicates.

        A replicate offers what needs no covariance: `predict`, `coef`, `params`, `lam`, `survival`,
        and the estimates of `effect` and `quantile`. A `Band` counts as its estimate.
        """

        base = self._base
        whole = Replicate(base, lambda: base.study.rows.weights, lambda: base.scale, self._as_fit)
        estimate, kept = _numbers(function(whole)), np.flatnonzero(self._usable).tolist()
        each = [_numbers(function(self._replicate(i))) for i in kept]
        if others := {len(one) for one in each} - {len(estimate)}:
            raise ValueError(
                f"The statistic has {len(estimate)} number(s) for the fit, but {min(others)} for "
                "some replicate. It must always have the same length."
            )
        values = np.stack(each, -1)
        return Band(
            np.arange(len(estimate), dtype=float),
            *_limits(estimate, values, level, simultaneous, "percentile"),
        )

    def _replicate(self, index: int) -> Replicate:
        base, members = self._base, self._members
        solution = base.solution._replace(
            coef=members.coef[index],
            lam=members.lam[index],
            params=self._study.family.unflatten(members.theta[index]),
            deviance=members.deviance[index],
        )
        weights = partial(self._resampler.weights, index)
        return Replicate(base.at(solution), weights, lambda: self._scales[index], self._as_fit)

    def plot(
        self, terms: str | list[str] | None = None, *, ax: AxesLike = None, **options: Any
    ) -> "Figure":
        """Each term of one variable with its band; options are those of `effect`."""
        model = self._study.model
        labels = (
            [terms]
            if isinstance(terms, str)
            else terms or [one.label for one in model.terms if len(one.inputs) == 1]
        )
        if not labels or any(len(model.terms[model.find(one)].inputs) != 1 for one in labels):
            raise ValueError("Only terms of one variable are drawn. Plot effect(label) yourself.")
        figure, axes = panels(len(labels), ax)
        for label, panel in zip(labels, axes, strict=False):
            draw_band(panel, self.effect(label, **options))
            name_axes(
                panel,
                self._study.encoding.variables[model.terms[model.find(label)].inputs[0]].label,
                label,
            )
        return figure


def _numbers(statistic: Any) -> np.ndarray:
    found = statistic.estimate if isinstance(statistic, Band) else statistic
    if found is None or isinstance(found, Mapping | str):
        raise TypeError(
            f"The statistic must be a number, a vector or a Band, not {type(found).__name__}."
            + " Pick one of its entries, or list its values." * isinstance(found, Mapping)
        )
    return np.ravel(found).astype(float)


def _limits(
    estimate: np.ndarray, values: np.ndarray, level: float, simultaneous: bool, method: str
) -> np.ndarray:
    """The estimate, its standard error and its limits, from replicates along the last axis."""
    check_level(level)
    check_choice(method, ("bias-aware", "percentile"), "method")
    with np.errstate(invalid="ignore"):  # a survival time may be infinite
        se = values.std(axis=-1, ddof=1)
    if method == "percentile" and not simultaneous:
        between = "inverted_cdf" if np.isinf(values).any() else "linear"
        ends = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], -1, method=between)  # type: ignore[call-overload]
        return np.stack([estimate, se, *ends])
    errors = (
        np.abs(values - values.mean(axis=-1, keepdims=True)) / np.where(se > 0, se, 1)[..., None]
    )
    errors = errors.reshape(-1, errors.shape[-1]).max(axis=0) if simultaneous else errors
    width = se * np.quantile(errors, level, axis=-1)
    return np.stack([estimate, se, estimate - width, estimate + width])
