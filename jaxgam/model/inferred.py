"""Standard errors, bands and tests of a fit."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from jaxgam.bases.base import blocks
from jaxgam.errors import MAX_CELLS, check_choice, check_count, check_level, check_size
from jaxgam.families.base import by_row
from jaxgam.families.resistant import Robust
from jaxgam.formula.variables import Table, take
from jaxgam.inference import distribution
from jaxgam.inference.band import Band, normal_band
from jaxgam.inference.covariance import Posterior, posterior
from jaxgam.inference.functionals import Functionals
from jaxgam.inference.spectrum import TermSpectrum
from jaxgam.model.result import Result

_DRAWS = 4000


class Inferred(Result):
    """What follows from the covariance, which is computed on first use."""

    @cached_property
    def _posterior(self) -> Posterior:
        return posterior(self._study, self._solution)

    @cached_property
    def _uncertain(self) -> Functionals:
        """The functionals of the covariance's own model."""
        model = self._posterior.model
        return self._functionals if model is self._study.model else Functionals(self._study, model)

    @cached_property
    def _spectra(self) -> dict[str, TermSpectrum]:
        terms = enumerate(self._study.model.terms)
        return {one.label: TermSpectrum(self._posterior, j) for j, one in terms if one.inputs}

    @cached_property
    def _damping(self) -> tuple[np.ndarray, float]:
        family, found, (_, y, prior) = self._study.family, self._solution, self._study.rows
        if not isinstance(family, Robust):
            raise ValueError("Only a fit with jg.families.Robust(...) weights rows down.")
        return distribution.damping(family, found.params, found.eta, y, prior)

    @cached_property
    def _nonlinear(self) -> list[str]:
        return [term.label for term in self._study.model.terms if not term.basis.linear]

    @property
    def _tested(self) -> dict[str, TermSpectrum]:
        return {label: one for label, one in self._spectra.items() if label not in self._nonlinear}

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
        return self._posterior.df_residual

    @property
    def edf(self) -> dict[str, float]:
        """Each term's share of the trace of the whole fit, as mgcv reports it."""
        model, whole = self._study.model, self._posterior
        return {one: float(whole.edf[whole.where(model.find(one))].sum()) for one in self.terms}

    @property
    def scale(self) -> float:
        """The dispersion φ, a variance: Pearson's or a robust estimate, or 1 if it is known."""
        if isinstance(self._study.family, Robust):
            return float(self._damping[1])
        return self._posterior.scale if self._study.family.has_scale else 1.0

    @property
    def aic(self) -> float:
        """``−2 loglik + 2 ×`` (the fit's trace and the family's parameters)."""
        params = sum(np.size(one) for one in self._solution.params.values())
        used = self._posterior.edf.sum() + params + self._study.family.has_scale
        return float(2 * (used - self.loglik))

    @property
    def se(self) -> dict[str, float]:
        """The standard error of each of `coef`."""
        named = self._uncertain.named(self._posterior.corrected)
        return {name: float(np.linalg.norm(row)) for name, row in named.items()}

    @property
    def p_values(self) -> dict[str, float]:
        """Each term's test against zero. A nonlinear smoother has none."""
        return {label: one.p_value() for label, one in self._tested.items()}

    @property
    def nonlinear_p_values(self) -> dict[str, float]:
        """Each smooth's test against a straight line."""
        spectra = self._tested.items()
        return {label: one.p_value(True) for label, one in spectra if one.lines and len(one.z)}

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
        estimate = self._functionals.effect(index, x, self._solution.coef, derivative)
        factor = np.hstack([self._posterior.factor, self._spectra[term.label].widening()])
        factor = self._uncertain.effect(index, x, factor, derivative)
        return normal_band(
            shown, estimate, factor, level, self._posterior.reference_df, simultaneous
        )

    def _draws(self, table: Table, count: int, seed: int) -> np.ndarray:
        """Posterior draws of the predictors, of shape (K, n, count)."""
        factor = self._posterior.corrected
        errors = factor @ np.random.default_rng(seed).standard_normal((factor.shape[1], count))
        return self._predictors(table)[..., None] + self._posterior.model.evaluate(table, errors)

    def _scaled(self, eta: np.ndarray, type: str) -> np.ndarray:
        """Draws of shape (K, n, count) on one scale, with the draws still last."""
        return distribution.on_scale(self._study.family, self._solution.theta[None], eta, type)

    def draws(
        self, new: Any, n: int, *, seed: int, type: str = "response", offset: Any = None
    ) -> np.ndarray:
        """n posterior draws of the prediction for each row of ``new``, along the last axis."""
        check_choice(type, ("response", "link"), "type")
        self._require_linear()
        table, missing = self._study.encode(new, offset)
        check_size(check_count(n, "n") * len(missing), MAX_CELLS, "Rows × draws", "Ask for fewer.")
        values = self._scaled(self._draws(table, n, seed), type)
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
        se = np.linalg.norm(whole.model.evaluate(table, whole.corrected), axis=-1)
        width = stats.t.ppf((1 + level) / 2, whole.reference_df)
        if type == "link":
            return np.stack([by_row(one) for one in (eta, se, eta - width * se, eta + width * se)])
        mean = self._means(eta)
        if kind == "prediction" and family.describe() == "gaussian, identity link":
            spread = np.sqrt(se[0] ** 2 + self.scale)
            return np.stack([mean, spread, mean - width * spread, mean + width * spread])
        if kind == "confidence" and len(eta) == 1 and mean.ndim == 1:
            low, down, up, high = (
                self._means(eta + shift * se) for shift in (-width, -1e-4, 1e-4, width)
            )
            low, high = np.where(up >= down, [low, high], [high, low])
            # A limit past a pole of the link comes back on the wrong side.
            limits = np.where(low <= mean, low, -np.inf), np.where(high >= mean, high, np.inf)
            return np.stack([mean, np.abs(up - down) / 2e-4, *limits])
        draws = self._draws(table, _DRAWS, 0)
        if kind == "confidence":
            values = self._scaled(draws, type)
        else:
            flat = draws.reshape(len(eta), -1)
            values = distribution.draws(
                family, self._solution.params, self.scale, flat, np.ones(flat.shape[1]), 0
            )
            values = np.moveaxis(values.reshape(-1, _DRAWS, *values.shape[1:]), 1, -1)
            mean = mean if mean.shape == values.shape[:-1] else values.mean(axis=-1)
        tails = [(1 - level) / 2, (1 + level) / 2]
        return np.stack(
            [mean, values.std(axis=-1), *np.nanquantile(values, tails, -1, method="inverted_cdf")]
        )

    def _slope(self, index: int) -> tuple[float, float]:
        """The coefficient of x in the weighted projection of a smooth on it, and its error."""
        table, term = self._study.rows.table, self._study.model.terms[index]
        x, scale = table[term.inputs[0]], term.scale(table)
        weights = self._posterior.weights[term.predictor] * (1 if scale is None else scale**2)
        x = x - np.average(x, weights=weights)
        term, other = replace(term, by=None), self._posterior.model
        contrast = weights * x / (weights @ x**2)
        slope = (
            term.transpose(table, contrast) @ self._solution.coef[self._study.model.spans[index]]
        )
        row = replace(term, basis=other.terms[index].basis).transpose(table, contrast)
        return float(slope), float(
            np.linalg.norm(row @ self._posterior.corrected[other.spans[index]])
        )
