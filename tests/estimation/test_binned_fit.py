"""The banded fit that tries knots, against dense algebra on the bases that a model uses."""

import numpy as np
import pytest
from scipy import optimize

from jaxgam.bases.base import quantile_knots
from jaxgam.bases.splines import cyclic_spline, natural_spline
from jaxgam.estimation.binned_fit import by_reml

VARIANCE = 0.09


def dense_reml(basis, x, weights, signal):
    columns = basis.columns([x])
    gram, rhs = columns.T @ (weights[:, None] * columns), signal @ columns

    def hessian(log_lam):
        return gram + np.diag(np.exp(log_lam) * basis.penalty[0])

    def criterion(log_lam):
        complexity = np.linalg.slogdet(hessian(log_lam))[1] - np.sum(~basis.flat) * log_lam
        return VARIANCE * complexity - rhs @ np.linalg.solve(hessian(log_lam), rhs)

    best = hessian(optimize.minimize_scalar(criterion, bounds=(-15, 15)).x)
    return columns @ np.linalg.solve(best, rhs), np.trace(np.linalg.solve(best, gram)) - 1


@pytest.mark.parametrize("count", [3, 4, 10, 40, 160])
@pytest.mark.parametrize("kind", ["even", "skewed", "outlier", "cyclic"])
def test_it_is_the_penalized_spline_at_the_lam_that_reml_chooses(kind, count):
    rng = np.random.default_rng(count)
    u, weights = np.sort(rng.random(600)), rng.uniform(0.5, 2, 600)
    x = {"skewed": np.exp(4 * u), "outlier": np.append(u[:-1], 10.0 * count**2)}.get(kind, u)
    signal = weights * (50 + np.sin(2 * np.pi * u) + rng.normal(0, np.sqrt(VARIANCE / weights)))
    knots = quantile_knots(x, count)
    basis = cyclic_spline(knots * 0.9, 1.0) if kind == "cyclic" else natural_spline(knots)

    found = by_reml(basis.knots, basis.period, x, weights, signal, VARIANCE)
    fitted, df = dense_reml(basis, x, weights, signal)
    assert found.df == pytest.approx(df, rel=0.05)
    np.testing.assert_allclose(found.refitted(weights[None], signal[None])[0], fitted, atol=0.01)


def test_a_steep_line_is_fitted_as_a_line():
    rng = np.random.default_rng(1)
    x, weights = np.linspace(0, 1, 1000), np.full(1000, 1000.0)
    signal = weights * (1e4 * x + rng.normal(0, np.sqrt(VARIANCE / weights)))
    assert by_reml(quantile_knots(x, 160), None, x, weights, signal, 2 * VARIANCE).df < 1.1
