"""Standard errors, bands and tests of a fit."""

from functools import cached_property
from typing import Any

import jax
import numpy as np
from scipy import stats

from jaxgam.bases.base import blocks
from jaxgam.errors import MAX_CELLS, check_choice, check_count, check_level, check_size
from jaxgam.families.base import Family, Params, by_row
from jaxgam.families.exponential import Linked
from jaxgam.families.resistant import Robust, base_of
from jaxgam.formula.variables import Table, take
from jaxgam.inference import distribution
from jaxgam.inference.band import Band, normal_band
from jaxgam.inference.posterior import Posterior, posterior
from jaxgam.model.result import Result

_DRAWS = 4000
# A built-in parameter is estimated as a logarithm or a logit. With a standard error above this,
# it has run to the end of its range, where the curvature says nothing of its error.
_AT_LIMIT = 10


class Inferred(Result):
    """What follows from the covariance, which is computed on first use."""

    @cached_property
    def _posterior(self) -> Posterior:
        return posterior(self._functionals, self._solution)

    @cached_property
    def _damping(self) -> tuple[np.ndarray, float]:
        family, found, (_, y, prior) = self._study.family, self._solution, self._study.rows
        if not isinstance(family, Robust):
            raise ValueError("Only a fit with jg.families.Robust(...) weights rows down.")
        return distribution.damping(family, found.params, found.eta, y, prior)

    @cached_property
    def _nonlinear(self) -> list[str]:
        return [term.label for term in self._study.model.terms if not term.basis.linear]

    @cached_property
    def _tests(self) -> dict[str, tuple[float, float | None]]:
        return {
            term.label: self._posterior.p_values(j, self._estimate[span])
            for j, (term, span) in enumerate(self._study.model)
            if term.inputs and term.basis.linear
        }

    @property
    def _mean_has_params(self) -> bool:
        """Whether the response scale depends on the family's parameters."""
        family = self._study.family
        return bool(family.params) and not isinstance(base_of(family), Linked)

    def _require_linear(self, only: str | None = None) -> None:
        for label in self._nonlinear:
            if only in (None, label):
                raise ValueError(
                    f"{label} is a nonlinear smoother, so it has no standard errors. Use "
                    "fit.bootstrap(n, seed=0).effect(...) or .interval(...) for a band, or "
                    "fit.predict(new, type='terms') for the estimate alone."
                )

    @property
    def df_residual(self) -> float:
        """The number of rows less the trace of the whole fit."""
        return float(self._posterior.design.df_residual)

    @property
    def edf(self) -> dict[str, float]:
        """Each term's share of the trace of the whole fit, as mgcv reports it."""
        whole = self._posterior
        return {
            term.label: float(whole.edf[span].sum()) for term, span in whole.model if term.inputs
        }

    @property
    def scale(self) -> float:
        """The dispersion φ, a variance: Pearson's or a robust estimate, or 1 if it is known."""
        if isinstance(self._study.family, Robust):
            return float(self._damping[1])
        return self._posterior.scale if self._study.family.has_scale else 1.0

    @property
    def aic(self) -> float:
        """``−2 loglik + 2 df``, where df allows for the lams that the data chose.

        It is the fit's trace, the family's parameters, and Wood, Pya and Säfken's (2016)
        correction.
        """
        params = self._solution.theta.size + self._study.family.has_scale
        return float(2 * (self._posterior.design.aic_df + params - self.loglik))

    @property
    def se(self) -> dict[str, float]:
        """The standard error of each of `coef`."""
        named = self._posterior.functionals.named(self._posterior.factor)
        return {name: float(np.linalg.norm(row)) for name, row in named.items()}

    @property
    def params_se(self) -> dict[str, Any]:
        """The standard error of each of `params`, on the same scale.

        It is NaN for a parameter that the data cannot tell, or that is at the end of its range.
        """
        family, theta = self._study.family, self._solution.theta
        if not theta.size:
            return {}
        factor = self._posterior.functionals.theta(self._posterior.factor)
        own = np.linalg.norm(factor, axis=1)
        unknown = (own == 0) | ((own > _AT_LIMIT) & (not self._mean_has_params))
        with jax.enable_x64(True):
            slopes = jax.device_get(_report_slopes(family, theta))
        errors = {
            name: np.where((one != 0) @ unknown, np.nan, np.linalg.norm(one @ factor, axis=-1))
            for name, one in slopes.items()
        }
        return {
            name: errors[name] if errors[name].ndim else float(errors[name]) for name in self.params
        }

    @property
    def p_values(self) -> dict[str, float]:
        """Each term's test against zero, given every other term. A nonlinear smoother has none."""
        return {label: whole for label, (whole, _) in self._tests.items()}

    @property
    def nonlinear_p_values(self) -> dict[str, float]:
        """Each smooth's test against a straight line."""
        return {label: beyond for label, (_, beyond) in self._tests.items() if beyond is not None}

    def effect(
        self,
        label: str,
        at: Any = None,
        *,
        level: float = 0.95,
        derivative: int = 0,
        simultaneous: bool = False,
    ) -> Band:
        """One centred term, or its derivative, with a band; a factor is shown by its contrasts.

        The band allows for the other terms and for the uncertainty in lam. ``at`` is in the
        units of the term's own argument, and by default spans the data.
        """
        check_level(level)
        index = self._study.model.find(label)
        term = self._study.model.terms[index]
        self._require_linear(term.label)
        x, shown = self._functionals.points(term, at)
        whole = self._posterior
        estimate = self._functionals.effect(index, x, self._estimate, derivative)
        factor = whole.functionals.effect(index, x, whole.term_factor(index), derivative)
        return normal_band(shown, estimate, factor, level, whole.reference_df, simultaneous)

    def _draws(self, table: Table, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Posterior draws of the parameters (count, r) and of the predictors (K, n, count).

        Parameters that only shape the response about its mean stay at their estimates.
        """
        whole = self._posterior
        noise = np.random.default_rng(seed).standard_normal((whole.factor.shape[1], count))
        errors = whole.factor @ noise
        theta = self._solution.theta + self._mean_has_params * whole.functionals.theta(errors).T
        return theta, self._predictors(table)[..., None] + whole.model.evaluate(table, errors)

    def draws(
        self, new: Any, n: int, *, seed: int, type: str = "response", offset: Any = None
    ) -> np.ndarray:
        """n posterior draws of the prediction for each row of ``new``, along the last axis."""
        check_choice(type, ("response", "link"), "type")
        self._require_linear()
        table, missing = self._study.encode(new, offset)
        check_size(check_count(n, "n") * len(missing), MAX_CELLS, "Rows × draws", "Ask for fewer.")
        values = distribution.on_scale(self._study.family, *self._draws(table, n, seed), type)
        values[missing] = np.nan
        return values

    def interval(
        self,
        new: Any,
        *,
        kind: str = "confidence",
        level: float = 0.95,
        type: str = "response",
        offset: Any = None,
    ) -> Band:
        """A band for each row's mean, or with ``kind="prediction"`` for a new response.

        A new response has weight 1. The band's ``x`` numbers the rows.
        """
        check_level(level)
        check_choice(kind, ("confidence", "prediction"), "kind")
        check_choice(type, ("response", "link"), "type")
        self._require_linear()
        if (kind, type) == ("prediction", "link"):
            raise ValueError("A prediction interval is for the response: use type='response'.")
        table, missing = self._study.encode(new, offset)
        parts = [
            self._interval(take(table, rows), kind, level, type)
            for rows in blocks(max(len(missing), 1), 1024)
        ]
        columns = np.concatenate(parts, axis=1)
        columns[:, missing] = np.nan
        return Band(np.arange(len(missing), dtype=float), *columns)

    def _interval(self, table: Table, kind: str, level: float, type: str) -> np.ndarray:
        """The estimate, standard error, lower and upper limits, stacked."""
        family, whole, eta = self._study.family, self._posterior, self._predictors(table)
        se = np.linalg.norm(whole.model.evaluate(table, whole.factor), axis=-1)
        width = stats.t.ppf((1 + level) / 2, whole.reference_df)
        if type == "link":
            return np.stack([by_row(one) for one in (eta, se, eta - width * se, eta + width * se)])
        mean = self._means(eta)
        if kind == "prediction" and family.describe() == "gaussian, identity link":
            spread = np.sqrt(se[0] ** 2 + self.scale)
            return np.stack([mean, spread, mean - width * spread, mean + width * spread])
        if kind == "confidence" and len(eta) == 1 and mean.ndim == 1 and not self._mean_has_params:
            low, down, up, high = (
                self._means(eta + shift * se) for shift in (-width, -1e-4, 1e-4, width)
            )
            low, high = np.where(up >= down, [low, high], [high, low])
            # A limit past a pole of the link comes back on the wrong side.
            limits = np.where(low <= mean, low, -np.inf), np.where(high >= mean, high, np.inf)
            return np.stack([mean, np.abs(up - down) / 2e-4, *limits])
        theta, draws = self._draws(table, _DRAWS, 0)
        if kind == "confidence":
            values = distribution.on_scale(family, theta, draws, type)
        else:
            values = distribution.draws(family, theta, self.scale, draws, 1.0, 0)
            mean = mean if mean.shape == values.shape[:-1] else values.mean(axis=-1)
        tails = [(1 - level) / 2, (1 + level) / 2]
        return np.stack(
            [mean, values.std(axis=-1), *np.nanquantile(values, tails, -1, method="inverted_cdf")]
        )

    def _slope(self, index: int) -> tuple[float, float]:
        """The coefficient of x in the weighted projection of a smooth on it, and its error."""
        whole = self._posterior
        slope = self._functionals.slope(index, whole.design.weights, self._estimate)
        error = whole.functionals.slope(index, whole.design.weights, whole.factor)
        return float(slope), float(np.linalg.norm(error))


@jax.jit
def _report_slopes(family: Family, theta: jax.Array) -> Params:
    """The derivative of each reported parameter in the flat ones."""
    return jax.jacfwd(lambda theta: family.report(family.unflatten(theta)))(theta)
