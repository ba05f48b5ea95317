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
        weights = self._posterior.weights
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
            draws = np.stack(
                [
                    distribution.draws(
                        family, found.params, self.scale, found.eta, prior, 200 * seed + i
                    )
                    for i in range(200)
                ]
            )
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
        factor = whole.to_model @ whole.root
        parts = [
            np.sum(whole.model.evaluate(take(table, rows), factor) ** 2, -1)
            for rows in blocks(whole.weights.shape[1], 4096)
        ]
        return frozen(self._study.in_place(by_row(whole.weights * np.hstack(parts)), 0))

    @property
    def cooks_distance(self) -> np.ndarray:
        """How far the fit moves when each row is left out, by one Newton step."""
        spread = self.scale * self._posterior.edf.sum() * (1 - self.leverage) ** 2
        return self.residuals("pearson") ** 2 * self.leverage / spread

    def concurvity(self) -> dict[str, float]:
        """The share of each fitted term's weighted variance that the others could supply."""
        whole, shares = self._posterior, {}
        coef, unit = whole.inverse @ whole.signal, np.sqrt(np.abs(np.diag(whole.gram))) + 1e-300
        gram, coef = whole.gram / np.outer(unit, unit), coef * unit

        def left_over(mine: np.ndarray, others: np.ndarray) -> float:
            cross = gram[np.ix_(others, mine)] @ coef[mine]
            block = gram[np.ix_(others, others)] + 1e-10 * np.eye(len(others))
            return (
                coef[mine] @ gram[np.ix_(mine, mine)] @ coef[mine]
                - cross @ linalg.lstsq(block, cross, lapack_driver="gelsy")[0]
            )

        constants = [whole.where(j) for j, term in enumerate(whole.model.terms) if not term.inputs]
        for label in self.terms:
            mine = whole.where(whole.model.find(label))
            total = left_over(mine, np.concatenate([mine[:0], *constants]))
            left = left_over(mine, np.setdiff1d(np.arange(len(coef)), mine))
            shares[label] = float(np.clip(1 - left / total, 0, 1)) if total > 0 else np.nan
        return shares
