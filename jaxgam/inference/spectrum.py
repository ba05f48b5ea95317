"""What the data say of one term, once the others are eliminated: its tests and its band.

In the right coordinates, the penalized part is independent ``z_i ~ N(θ_i, 1)``, and any
lam estimates ``θ_i`` by ``a_i z_i`` with ``0 ≤ a_i ≤ 1``.
"""

import numpy as np
from scipy import linalg, optimize, special, stats

from jaxgam.inference.covariance import Posterior


class TermSpectrum:
    def __init__(self, posterior: Posterior, index: int) -> None:
        self.posterior, where = posterior, posterior.where(index)
        slots = posterior.model.slots[index]
        self.chosen = bool(posterior.chosen[slots].any())
        inverse, unit = posterior.inverse[where], np.sqrt(np.diag(posterior.inverse)[where])
        # The rows that regress every coefficient on this term's.
        self.follow = (
            np.linalg.solve(inverse[:, where] / np.outer(unit, unit), inverse / unit[:, None])
            / unit[:, None]
        )
        gram = self.follow @ posterior.gram[:, where]
        signal = self.follow @ posterior.signal / (np.sqrt(posterior.scale) or np.nan)
        penalty = posterior.lam[slots] @ posterior.shapes[slots][:, where]
        flat, bent = penalty == 0, penalty > 0
        line = linalg.pinvh(gram[np.ix_(flat, flat)]) if flat.any() else np.zeros((0, 0))
        self.lines, self.line_statistic = int(flat.sum()), signal[flat] @ line @ signal[flat]
        self.z = self.ratio = np.zeros(0)
        if bent.any():
            on_line = gram[np.ix_(bent, flat)] @ line
            rest = gram[np.ix_(bent, bent)] - on_line @ gram[np.ix_(flat, bent)]
            middle = np.mean(np.abs(np.diag(gram)[bent])) / np.median(penalty[bent]) + 1e-300
            ridge = middle * penalty[bent] + 1e-9 * np.abs(np.diag(gram))[bent]
            # Observed information may be negative in some directions, which tell nothing.
            ridge += 2 * max(-linalg.eigvalsh(rest, subset_by_index=[0, 0])[0], 0)
            a, vectors = linalg.eigh(rest, rest + np.diag(ridge))
            a, vectors = a[a > 1e-9], vectors[:, a > 1e-9] / np.sqrt(a[a > 1e-9])
            self.z = (signal[bent] - on_line @ signal[flat]) @ vectors
            self.ratio = penalty[bent] @ vectors**2  # a = 1 / (1 + ratio) at the fitted lam
            self.directions = (self.follow[bent].T - self.follow[flat].T @ on_line.T) @ vectors

    def shrinkage(self, df: np.ndarray) -> np.ndarray:
        """The rows of a that sum to each df."""
        logs = np.log(self.ratio)
        grid = np.linspace(-logs.max() - 5, -logs.min() + 12, 400)
        totals = special.expit(-grid[:, None] - logs).sum(axis=1)
        return special.expit(-np.interp(-df, -totals, grid)[:, None] - logs)

    def p_value(self, nonlinear: bool = False) -> float:
        """The test of the term against zero, or of its penalized part.

        ``χ²(lines) + Σ a z²`` is a known mixture of χ². Where the data chose lam, a fixed
        set of lams is tested instead and joined by Liu and Xie's (2020) Cauchy rule.
        """
        lines = 0 if nonlinear else self.lines
        if not np.isfinite(self.line_statistic) or lines + len(self.z) == 0:
            return np.nan
        rows = 1 / (1 + self.ratio[None])
        if self.chosen and len(self.z):
            rows = self.shrinkage(np.geomspace(0.8, max(0.25 * len(self.z), 0.9), 3))
        p = np.array(
            [
                mixture_tail(
                    np.append(np.ones(lines), a),
                    bool(lines) * self.line_statistic + a @ self.z**2,
                    self.posterior.reference_df,
                )
                for a in rows
            ]
        )
        return float(
            np.arctan2(1, np.mean(1 / np.tan(np.pi * np.clip(p, 1e-300, 1 - 1e-12)))) / np.pi
        )

    def widening(self) -> np.ndarray:
        """A factor for the error that the uncertainty in this term's lam adds.

        The squared error is averaged over lam's posterior, with a flat prior on the
        term's standard deviation. Unlike a first-order correction, this does not vanish
        when REML picks a line.
        """
        if not (self.chosen and len(self.z) and self.posterior.scale > 0):
            return np.zeros((self.posterior.model.size, 0))
        logs, fitted = np.log(self.ratio), 1 / (1 + self.ratio)
        grid = np.arange(-logs.max() - 2, -logs.min() + 12, 0.1)[:, None]
        a, spare = special.expit(-grid - logs), special.expit(grid + logs)
        weights = special.softmax((np.log(spare).sum(1) - spare @ self.z**2 - grid[:, 0]) / 2)
        moves = (a - fitted) * self.z
        values, vectors = np.linalg.eigh(np.diag(weights @ a - fitted) + moves.T * weights @ moves)
        extra = self.directions @ vectors[:, values > 0] * np.sqrt(values[values > 0])
        return self.posterior.to_model @ extra * np.sqrt(self.posterior.scale)


def mixture_tail(weights: np.ndarray, statistic: float, df: float) -> float:
    """``P(Σ weights χ²₁ > statistic × χ²_df / df)``, by Barndorff-Nielsen's saddlepoint."""
    statistic, weights = min(statistic / weights.max(), 1e100), weights / weights.max()
    if weights.min() == 1 or statistic < 1e-9:
        return float(stats.f.sf(statistic / len(weights), len(weights), df))
    if abs(statistic / weights.sum() - 1) < 1e-4:  # the formula is 0 / 0 at the mean
        statistic = 1.001 * weights.sum()
    c, counts = np.append(weights, -statistic / df), np.append(np.ones(len(weights)), df)
    ends = (1 - 1e-14) * 0.5 / c[-1], 0.5 - 1e-14
    t = optimize.brentq(lambda t: counts @ (c / (1 - 2 * t * c)), *ends, maxiter=500)
    w = np.sign(t) * np.sqrt(counts @ np.log1p(-2 * t * c))
    u = t * np.sqrt(2 * counts @ (c / (1 - 2 * t * c)) ** 2)
    return float(special.ndtr(-w - np.log(u / w) / w))
