"""Dense answers, from the 1987 report's own matrices. Nothing here calls jaxgam."""

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit

MEANS = {"gaussian": lambda eta: eta, "binomial": expit, "poisson": np.exp}
VARIANCES = {"gaussian": np.ones_like, "binomial": lambda m: m * (1 - m), "poisson": lambda m: m}


def roughness(knots):
    """K, with fᵀKf = ∫ f″² for the natural spline through the values f."""
    gaps = np.diff(knots)
    turns = np.diff(np.diff(np.eye(len(knots)), axis=0) / gaps[:, None], axis=0)
    beside = np.diag(gaps[1:-1] / 6, 1)
    return turns.T @ np.linalg.solve(np.diag(gaps[:-1] + gaps[1:]) / 3 + beside + beside.T, turns)


def incidence(x):
    knots, index = np.unique(x, return_inverse=True)
    return np.eye(len(knots))[index], roughness(knots)


def smoother_matrix(x, lam, weights=None):
    weights = np.ones(len(x)) if weights is None else weights
    rows, penalty = incidence(x)
    return rows @ np.linalg.solve(rows.T * weights @ rows + lam * penalty, rows.T * weights)


def penalized_fit(xs, lams, y, family):
    """eta, X, W and the penalty matrix at the solution of equations (6)–(8)."""
    parts = [incidence(x) for x in xs]
    columns = np.hstack([np.ones((len(y), 1)), *(rows[:, 1:] for rows, _ in parts)])
    penalty = block_diag(0, *(lam * k[1:, 1:] for lam, (_, k) in zip(lams, parts, strict=True)))
    coef = np.zeros(len(penalty))
    if family == "poisson":
        coef = np.linalg.solve(columns.T @ columns + penalty, columns.T @ np.log(y + 1))
    for _ in range(25):
        mean = MEANS[family](columns @ coef)
        weights = VARIANCES[family](mean)
        hessian = columns.T * weights @ columns + penalty
        coef += np.linalg.solve(hessian, columns.T @ (y - mean) - penalty @ coef)
    return columns @ coef, columns, weights, penalty, coef


def criterion(method, xs, lams, y, family):
    """REML, GCV (UBRE for a known scale) or OCV, each from its definition."""
    eta, columns, weights, penalty, coef = penalized_fit(xs, lams, y, family)
    n, mean = len(y), MEANS[family](eta)
    hessian = columns.T * weights @ columns + penalty
    leverage = weights * np.sum(columns * np.linalg.solve(hessian, columns.T).T, 1)
    if method == "ocv":
        eta = eta - (y - mean) / weights * leverage / (1 - leverage)
    deviance = {
        "gaussian": lambda: np.sum((y - eta) ** 2),
        "binomial": lambda: 2 * np.sum(np.logaddexp(0, eta) - y * eta),
        "poisson": lambda: 2 * np.sum(np.exp(eta) - y * eta),
    }[family]()
    if method == "ocv":
        return deviance
    if method == "gcv":
        trace = leverage.sum()
        return deviance / (n - trace) ** 2 if family == "gaussian" else deviance + 2 * trace
    fit = deviance + coef @ penalty @ coef
    fit = (n - 1 - len(xs)) * np.log(fit) if family == "gaussian" else fit
    ranks = np.array([len(np.unique(x)) - 2 for x in xs])
    return fit + np.linalg.slogdet(hessian)[1] - ranks @ np.log(lams)


def two_covariates(family, correlation=0.3, n=240, seed=0, digits=1):
    """Tied, unsorted covariates and a response."""
    rng = np.random.default_rng(seed)
    a, noise = rng.standard_normal((2, n))
    b = correlation * a + np.sqrt(1 - correlation**2) * noise
    a, b = np.round(a, digits), np.round(b, digits)
    eta = np.sin(2 * a) + 0.4 * b**2 - 0.3
    draw = {
        "gaussian": lambda: eta + 0.5 * rng.standard_normal(n),
        "binomial": lambda: 1.0 * (rng.random(n) < expit(2 * eta)),
        "poisson": lambda: 1.0 * rng.poisson(np.exp(eta)),
    }
    return {"a": a, "b": b, "y": draw[family]()}
