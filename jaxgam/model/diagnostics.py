"""Residuals, influence and concurvity."""

from functools import cached_property

import jax
import numpy as np
from scipy import linalg, special

from jaxgam.bases.base import blocks
from jaxgam.errors import check_choice
from jaxgam.families.base import by_row
from jaxgam.formula.variables import take
from jaxgam.inference import distribution
from jaxgam.model.inferred import Inferred
from jaxgam.model.result import frozen


class Diagnosed(Inferred):
    """A row of weight 0 has no residual and no influence: it gets 0."""

    def residuals(self, type: str = "deviance", *, seed: int = 0) -> np.ndarray:
        """``"deviance"``, ``"pearson"``, ``"response"``, ``"working"`` or ``"quantile"``.

        Quantile residuals (Dunn and Smyth 1996) are standard normal under the model, and
        randomised by ``seed`` for a discrete response. A likelihood of your own has no
        saturated model, so its deviance residuals are its Pearson residuals.
        """
        check_choice(type, ("deviance", "pearson", "response", "working", "quantile"), "type")
        study, found = self._study, self._solution
        _, y, prior = study.rows
        if type == "response":
            mean = self._means(found.eta)
            if mean.shape != y.shape:
                raise ValueError("This family's mean is not shaped like y. Use type='pearson'.")
            values = y - mean
        elif type == "quantile":
            values = self._quantile_residuals(seed)
        elif type == "deviance" and study.family.has_deviance:
            rows = distribution.deviances(study.family, found.params, found.eta, y, prior)
            values = np.sign(y - self._means(found.eta)) * np.sqrt(np.maximum(rows, 0))
        else:
            weights = self._working_weights
            values = by_row(found.score / (weights if type == "working" else np.sqrt(weights)))
        return study.in_place(values, 0)

    @property
    def _working_weights(self) -> np.ndarray:
        """The expected information where it is known, else the observed made positive."""
        weights = self._posterior.design.weights
        if self._study.family.has_expected or np.all(weights > 0):
            return np.maximum(weights, 1e-300)
        return np.broadcast_to(np.abs(weights.mean(axis=1, keepdims=True)), weights.shape)

    def _quantile_residuals(self, seed: int) -> np.ndarray:
        family, found, (_, y, prior) = self._study.family, self._solution, self._study.rows
        with jax.enable_x64(True):
            law = family.distribution(found.eta[0], prior, self.scale, found.params)
        if law is not None:
            below, above = law.cdf(y - 1e-6 * family.discrete), law.cdf(y)
        else:  # the rank of y among responses drawn from the model
            eta, theta = found.eta[..., None], found.theta[None]
            seeds = range(200 * seed, 200 * (seed + 1))
            drawn = [
                distribution.draws(family, theta, self.scale, eta, prior, one) for one in seeds
            ]
            draws = np.stack(drawn)[..., 0]
            below, above = np.sum(draws < y, 0) / 201, (np.sum(draws <= y, 0) + 1) / 201
        uniform = below + (above - below) * np.random.default_rng(seed).random(y.shape)
        return special.ndtri(np.clip(uniform, 1e-16, 1 - 1e-16))

    @cached_property
    def robust_weights(self) -> np.ndarray:
        """The factor, from 1 down to 0, by which a `Robust` family weighted each row."""
        return frozen(self._study.in_place(self._damping[0], 0))

    @cached_property
    def leverage(self) -> np.ndarray:
        """The diagonal of the hat matrix, for each predictor."""
        whole, table = self._posterior, self._study.rows.table
        factor, weights = whole.unreported_root, whole.design.weights
        parts = [
            np.sum(whole.model.evaluate(take(table, rows), factor) ** 2, -1)
            for rows in blocks(weights.shape[1], 4096)
        ]
        return frozen(self._study.in_place(by_row(weights * np.hstack(parts)), 0))

    @property
    def cooks_distance(self) -> np.ndarray:
        """How far the fit moves when each row is left out, by one Newton step."""
        spread = self.scale * self._posterior.edf.sum() * (1 - self.leverage) ** 2
        return self.residuals("pearson") ** 2 * self.leverage / spread

    def concurvity(self) -> dict[str, float]:
        """The share of each fitted term's weighted variance that the others could supply."""
        whole, model = self._posterior, self._posterior.model
        gram, coef = whole.centred_gram(), whole.mean[: model.size]
        unit = np.sqrt(np.abs(np.diag(gram))) + 1e-150
        gram, coef = gram / np.outer(unit, unit), coef * unit
        owner = np.full(model.size, -1)
        for j, (term, span) in enumerate(model):
            owner[span] = np.where(model.estimated(j) & bool(term.inputs), j, -1)

        def share(index: int) -> float:
            mine, others = owner == index, (owner != index) & (owner >= 0)
            total = coef[mine] @ gram[np.ix_(mine, mine)] @ coef[mine]
            cross = gram[np.ix_(others, mine)] @ coef[mine]
            block = gram[np.ix_(others, others)] + 1e-10 * np.eye(len(cross))
            supplied = cross @ linalg.lstsq(block, cross, lapack_driver="gelsy")[0]
            return float(np.clip(supplied / total, 0, 1)) if total > 0 else np.nan

        return {term.label: share(j) for j, term in enumerate(model.terms) if term.inputs}
