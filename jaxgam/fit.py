"""`Fit`: everything that a fitted model offers. The work is in `results` and `batches`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgam.arguments import AxesLike, ColumnLike, TableLike
from jaxgam.batches import paths
from jaxgam.batches.bootstrap import Bootstrap, bootstrap
from jaxgam.batches.paths import CrossValidation, Path
from jaxgam.batches.resampling import Resampler
from jaxgam.families.cox import Cox
from jaxgam.families.names import FamilyLike
from jaxgam.fitting.state import Status
from jaxgam.results import (
    centiles,
    comparisons,
    contrasts,
    estimates,
    influence,
    intervals,
    plots,
    quantiles,
    residual_plots,
    survival,
)
from jaxgam.results.analysis import Analysis
from jaxgam.results.anova import anova_table
from jaxgam.results.band import Band
from jaxgam.results.comparisons import ProductTest
from jaxgam.results.concurvity import concurvity
from jaxgam.results.excluding import excluding
from jaxgam.results.hypotheses import JointTest
from jaxgam.results.labels import Labels
from jaxgam.results.residuals import residuals
from jaxgam.results.summary import Summary, summarise
from jaxgam.results.survival import Hazard
from jaxgam.results.weights import of_new_rows
from jaxgam.storage import files

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted generalized additive model, as `gam` returns it.

    It is immutable, and what it returns is NumPy, in float64. The covariance, and all that
    follows from it, is computed on first use. Every refit keeps its knots and levels.
    """

    _analysis: Analysis

    def __repr__(self) -> str:
        study = self._analysis.study
        return f"<Fit {'; '.join(study.formulas)}: {study.family.describe()}, {self.status!s}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit, (self._analysis,)  # without what was cached

    def _with_rows(self, what: str) -> Analysis:
        self._analysis.require_rows(what)
        return self._analysis

    # How the fit ended.

    @property
    def status(self) -> Status:
        """How the fit ended."""
        return self._analysis.status

    @property
    def converged(self) -> bool:
        """Whether the estimating equations were solved."""
        return self._analysis.converged

    @property
    def n_iter(self) -> int:
        """The number of iterations of local scoring."""
        return self._analysis.solution.n_iter

    @property
    def notes(self) -> tuple[str, ...]:
        """What was dropped or added on the way to the fit, and what is doubtful in it."""
        return self._analysis.notes

    def summary(self) -> Summary:
        """The coefficients, each term's edf and tests, the family's parameters, and notes.

        A smooth's ``slope`` is its linear coefficient, and ``nonlinear p`` tests the rest.
        """
        return summarise(self._analysis)

    # Estimates, their errors and their tests.

    @property
    def terms(self) -> list[str]:
        """The labels of the terms other than the intercept: parametric ones, then smooths."""
        return estimates.labels(self._analysis.study.model)

    @property
    def coef(self) -> dict[str, float]:
        """The coefficient of each parametric column, by name; aliased ones are left out."""
        return estimates.coef(self._analysis)

    @property
    def se(self) -> dict[str, float]:
        """The standard error of each of `coef`."""
        return estimates.se(self._analysis)

    @property
    def params(self) -> dict[str, Any]:
        """The family's estimated parameters, by name."""
        return estimates.params(self._analysis)

    @property
    def params_se(self) -> dict[str, Any]:
        """The standard error of each of `params`, on the same scale.

        It is NaN for a parameter that the data cannot tell, or that is at the end of its range.
        """
        return estimates.params_se(self._analysis)

    @property
    def lam(self) -> dict[str, Any]:
        """Each smooth's smoothing parameter, by label; an array for a term with several."""
        return estimates.lam(self._analysis)

    @property
    def variance_components(self) -> dict[str, float]:
        """The standard deviation of each ``re`` term, by label. The summary adds intervals."""
        return {label: sd for label, (sd, _, _) in self._analysis.variance_components.items()}

    @property
    def df(self) -> dict[str, float]:
        """Each term's degrees of freedom: the trace of its own weighted smoother, less 1."""
        return dict(self._analysis.df)

    @property
    def edf(self) -> dict[str, float]:
        """Each term's share of the trace of the whole fit, as mgcv reports it."""
        return dict(self._analysis.edf)

    @property
    def p_values(self) -> dict[str, float]:
        """Each term's test against zero, given every other term. A nonlinear smoother has none."""
        return {label: p for label, (p, _) in self._analysis.tests.items()}

    @property
    def nonlinear_p_values(self) -> dict[str, float]:
        """Each smooth's test against a straight line."""
        return {label: p for label, (_, p) in self._analysis.tests.items() if p is not None}

    def test(self, labels: Labels) -> JointTest:
        """The joint test that these terms are all zero, given every other term.

        A label without a level or a category, such as ``"s(x):group"``, stands for them all.
        """
        return comparisons.joint_test(self._with_rows("test"), labels)

    # The fit as a whole.

    @property
    def deviance(self) -> float:
        """The deviance; for a likelihood of your own, −2 × the log-likelihood."""
        return self._analysis.solution.deviance

    @property
    def null_deviance(self) -> float:
        """The deviance of an intercept and the offset, at the family's fitted parameters."""
        return self._analysis.null_deviance

    @property
    def df_residual(self) -> float:
        """The number of rows less the trace of the whole fit."""
        return self._analysis.df_residual

    @property
    def scale(self) -> float:
        """The dispersion φ, a variance: Pearson's or a robust estimate, or 1 if it is known."""
        return self._analysis.scale

    @property
    def loglik(self) -> float:
        """The log-likelihood; as in R's glm, a dispersion is taken to be deviance / n.

        It is NaN for quasi-likelihoods, resistant fits and quantiles.
        """
        return self._analysis.loglik

    @property
    def aic(self) -> float:
        """``−2 loglik + 2 df``, where df allows for the lams that the data chose.

        It is the fit's trace, the family's parameters, and Wood, Pya and Säfken's (2016)
        correction.
        """
        return self._analysis.aic

    # Predictions and bands.

    def predict(
        self,
        new: TableLike,
        type: str = "response",
        *,
        offset: ColumnLike | None = None,
        exclude: Labels | None = None,
    ) -> np.ndarray:
        """The prediction for each row of ``new``; NaN for a row with a missing value.

        ``type`` is ``"response"``, ``"link"``, or ``"terms"`` for a centred column for each
        of `terms`. A model fitted with an array as ``offset`` needs one here too.
        ``exclude=["re(id)"]`` leaves terms out, and their columns are then not needed.
        """
        return estimates.predict(excluding(self._analysis, exclude), new, type, offset)

    def interval(
        self,
        new: TableLike,
        *,
        kind: str = "confidence",
        level: float = 0.95,
        type: str = "response",
        offset: ColumnLike | None = None,
        exclude: Labels | None = None,
        weights: ColumnLike | None = None,
    ) -> Band:
        """A band for each row's mean, or with ``kind="prediction"`` for a new response.

        ``weights`` are the new responses' trials, exposure or precision, and 1 by default. For a
        level that was not fitted, a prediction interval includes the variance of ``re`` and ``fs``;
        the band for the mean is a typical level's. The band's ``x`` numbers the rows.
        """
        analysis = excluding(self._analysis, exclude)
        return intervals.interval(analysis, new, kind, level, type, offset, weights)

    def contrast(
        self,
        new: TableLike,
        reference: TableLike,
        *,
        type: str = "link",
        level: float = 0.95,
        simultaneous: bool = False,
        offset: ColumnLike | None = None,
        exclude: Labels | None = None,
    ) -> Band:
        """A band for the prediction at each row of ``new``, less that at ``reference``.

        That has one row, or one for each. On the ``"response"`` scale the band is the delta
        method's. ``offset`` is a number, or a column that both tables have.
        """
        analysis = excluding(self._analysis, exclude)
        return contrasts.contrast(analysis, new, reference, type, level, simultaneous, offset)

    def quantile(
        self,
        new: TableLike,
        q: ArrayLike,
        *,
        level: float = 0.95,
        offset: ColumnLike | None = None,
        weights: ColumnLike | None = None,
    ) -> Band:
        """A band for the response's q-quantile at each row: a centile or a return level.

        A list of q adds a last axis. ``weights`` and new levels count as in a prediction
        `interval`. An ordinal response is numbered from 0. For a Cox model it is the survival
        time. A quantile that is never reached, as past the last event or in a cure model, is
        infinite. A likelihood of your own needs ``cdf=``, or ``sample=`` to simulate it.
        """
        if isinstance(family := self._analysis.study.family, Cox):
            of_new_rows(family, new, weights)  # it takes none
            return survival.time_quantile(self._analysis, self._hazard, new, q, level, offset)
        return quantiles.quantile(self._analysis, new, q, level, offset, weights)

    def draws(
        self,
        new: TableLike,
        n: int,
        *,
        seed: int,
        type: str = "response",
        offset: ColumnLike | None = None,
        exclude: Labels | None = None,
    ) -> np.ndarray:
        """n posterior draws of the prediction for each row of ``new``, along the last axis."""
        return intervals.draws(excluding(self._analysis, exclude), new, n, seed, type, offset)

    def effect(
        self,
        label: str,
        at: ArrayLike | None = None,
        *,
        level: float = 0.95,
        derivative: int = 0,
        simultaneous: bool = False,
    ) -> Band:
        """One centred term, or its derivative, with a band; a factor is shown by its contrasts.

        The band allows for the other terms and for the uncertainty in lam. ``at`` is in the
        units of the term's own argument, and by default spans the data.
        """
        return intervals.effect(self._analysis, label, at, level, derivative, simultaneous)

    @cached_property
    def _hazard(self) -> Hazard:
        return survival.cumulative_hazard(self._with_rows("The baseline hazard"))

    def baseline_hazard(self) -> pd.DataFrame:
        """The ``cumulative_hazard`` at ``eta = 0``, at each event ``time`` of each stratum.

        That is where the linear terms are 0 and the smooths are at their means. It is
        Breslow's estimate, with Efron's correction if the fit's ties have it.
        """
        return survival.baseline_hazard(self._analysis, self._hazard)

    def survival(
        self, new: TableLike, times: ArrayLike, *, offset: ColumnLike | None = None
    ) -> np.ndarray:
        """The chance that each row of ``new`` survives past each time: (rows, times)."""
        return survival.survival(self._analysis, self._hazard, new, times, offset)

    def survival_interval(
        self,
        new: TableLike,
        times: ArrayLike,
        *,
        level: float = 0.95,
        offset: ColumnLike | None = None,
    ) -> Band:
        """`survival` with a pointwise band, made on the scale ``log(−log)``. Its ``x`` is times."""
        return survival.survival_interval(self._analysis, self._hazard, new, times, level, offset)

    # The fitted rows. One of weight 0 has no residual and no influence: it gets 0.

    @cached_property
    def eta(self) -> np.ndarray:
        """The linear predictor with its offset: (n,), or (n, K) for K formulas."""
        return _read_only(estimates.eta(self._with_rows("eta")))

    @cached_property
    def fitted(self) -> np.ndarray:
        """The fitted mean of each row."""
        return _read_only(estimates.fitted(self._with_rows("fitted")))

    def residuals(self, type: str = "deviance", *, seed: int = 0) -> np.ndarray:
        """``"deviance"``, ``"pearson"``, ``"response"``, ``"working"`` or ``"quantile"``.

        Squared deviance residuals sum to the deviance, if that is measured from a saturated model.
        Pearson residuals are the errors over their standard deviations, for φ = 1. Quantile
        residuals (Dunn and Smyth 1996) are standard normal under the model, and randomised by
        ``seed`` for a discrete response. A Cox model's response residuals are its martingale
        residuals. With ``ar1``, deviance and quantile residuals are the independent innovations.
        A type that the family cannot give is refused.
        """
        return residuals(self._with_rows("residuals"), type, seed)

    @cached_property
    def robust_weights(self) -> np.ndarray:
        """The factor, from 1 down to 0, by which a `Robust` family weighted each row."""
        analysis = self._with_rows("robust_weights")
        return _read_only(analysis.study.in_place(analysis.damping[0], 0))

    @cached_property
    def leverage(self) -> np.ndarray:
        """The diagonal of the hat matrix, for each predictor. It sums to the fit's total edf."""
        return _read_only(influence.leverage(self._with_rows("leverage")))

    @property
    def cooks_distance(self) -> np.ndarray:
        """How far all the coefficients move when each row is left out, by one Newton step."""
        return influence.cooks_distance(self._with_rows("cooks_distance"))

    def concurvity(self) -> dict[str, float]:
        """The share of each fitted term's weighted variance that the others could supply."""
        return concurvity(self._with_rows("concurvity"))

    # Plots.

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        ax: AxesLike = None,
        level: float = 0.95,
        simultaneous: bool = False,
        residuals: bool = True,
        rug: bool = True,
        surface: str = "contour",
    ) -> "Figure":
        """Each term with its band, partial residuals and a rug; returns the Figure.

        By default these are all the terms of one variable, those of a number and a factor,
        and smooths of two numbers.
        A ``surface`` is drawn near the data only: as a ``"contour"`` map, in ``"perspective"``,
        or as a map of its standard error, ``"se"``. A nonlinear smoother has no band here.
        At most 3,000 rows are drawn.
        """
        options = level, simultaneous, residuals, rug, surface
        return plots.plot_terms(self._analysis, terms, ax, *options)

    def plot_quantiles(
        self,
        along: str | None = None,
        q: ArrayLike = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97),
        *,
        at: Mapping[str, Any] | None = None,
        level: float | None = 0.95,
        ax: AxesLike = None,
    ) -> "Figure":
        """Centile curves over the data, along one variable; returns the Figure.

        By default that is the first smooth's. Other variables are held ``at`` the values given,
        or else at their median or commonest level, and only rows of those levels are drawn.
        The curves are for their median number of trials, or weight. ``level=None`` leaves out the
        bands.
        """
        analysis = self._with_rows("plot_quantiles")
        return centiles.plot_quantiles(analysis, along, q, at or {}, level, ax)

    def check(self, type: str | None = None, *, ax: AxesLike = None) -> "Figure":
        """Four plots of the residuals, one of them their autocorrelation; returns the Figure.

        By default they are quantile residuals where the family has a distribution.
        """
        return residual_plots.check(self._with_rows("check"), type, ax)

    # Refits.

    def bootstrap(
        self,
        n: int,
        *,
        seed: int,
        kind: str = "cases",
        reselect: bool = False,
        cluster: ColumnLike | None = None,
        strata: ColumnLike | None = None,
        block: int | None = None,
    ) -> Bootstrap:
        """n refits to resampled data.

        Args:
            n: the number of replicates.
            seed: with its index, this alone decides what a replicate draws.
            kind: ``"cases"``, ``"bayesian"``, ``"parametric"``, or ``"wild"`` (Gaussian only).
            reselect: choose lam again in each replicate, instead of keeping the fit's.
            cluster: resample whole clusters; a column's name or an array.
            strata: resample within each stratum; a column's name or an array.
            block: for a series, resample moving blocks of so many consecutive rows, or clusters.
        """
        resampler = Resampler.of(self._with_rows("bootstrap"), kind, seed, cluster, strata, block)
        return bootstrap(resampler, n, reselect, Fit)

    def path(self, lam: Mapping[str, Any]) -> Path:
        """A fit for each entry of ``lam``, such as ``{"s(age)": np.logspace(-2, 6, 200)}``.

        Several terms move in step, and the others keep this fit's lam.
        """
        return paths.path(self._with_rows("path"), lam, Fit)

    def cross_validate(
        self, folds: int | ColumnLike = 10, *, seed: int = 0, lam: Mapping[str, Any] | None = None
    ) -> CrossValidation:
        """K-fold cross-validation. ``folds`` is K, or each row's fold as a name or an array.

        With ``lam``, it runs along that grid, as `path` does. Otherwise each fold chooses
        its smoothness as the fit did.
        """
        return paths.cross_validate(self._with_rows("cross_validate"), folds, seed, lam)

    def product_test(self, first: str, second: str) -> ProductTest:
        """Nelder's test of additivity: refit with the product of two terms as a covariate.

        It has one degree of freedom, so it is sharper than ``ti(x, z)`` for an interaction
        of that form. The terms keep their lam.
        """
        return comparisons.product_test(self._with_rows("product_test"), first, second)

    # Saving.

    def save(self, path: str | PathLike[str], rows: bool = True) -> None:
        """Write this to one file, which `jaxgam.load` reads.

        With ``rows=False`` the file leaves out the fitted rows, and a warning names any term that
        is built on single rows. It still predicts, and gives bands, plots and the summary.
        """
        (files.save if rows else files.save_without_rows)(self._analysis, path)


def _read_only(values: np.ndarray) -> np.ndarray:
    view = values.view()
    view.flags.writeable = False
    return view


def anova(*fits: Fit) -> pd.DataFrame:
    """Compare nested fits of the same rows, each with the one before it.

    Fits of fixed smoothness are compared by their deviances, with a χ² or an F test. If they have
    random terms or ``ar1``, or the data chose how smooth an added term is, the added terms get the
    larger fit's `Fit.test`. Adding ``ar1`` has a restricted likelihood ratio test. Where no valid
    test exists, the p-value is NaN, and a warning says why.
    """
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise TypeError("anova takes two or more fits. For one fit's terms, see its summary().")
    return anova_table([fit._with_rows("anova") for fit in fits])


def load(
    path: str | PathLike[str],
    *,
    family: FamilyLike | None = None,
    context: Mapping[str, Any] | None = None,
) -> Any:
    """Read what ``save`` wrote. No code in the file is run, nor is its formula evaluated.

    Args:
        path: the file.
        family: needed if the fit's family had functions of yours; pass it as you did to `gam`.
        context: your functions and smoothers that the formula calls, by name.
    """
    loaded = files.load(path, family, context or {}, Fit)
    return Fit(loaded) if isinstance(loaded, Analysis) else loaded
