"""A seeded list of cases in which every pair of features meets, and the data for each."""

from itertools import combinations, product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import expit

import jaxgam as jg

ROWS = 240


def _logistic_loglik(y: Any, eta: Any, log_scale: Any) -> Any:
    z = (y - eta) * jnp.exp(-log_scale)
    return -z - 2 * jnp.logaddexp(0, -z) - log_scale


FAMILIES: dict[str, Any] = {
    name: name
    for name in (
        *("gaussian", "binomial", "poisson", "quasipoisson", "quasibinomial", "negative_binomial"),
        *("tweedie", "beta", "student_t", "ordinal", "multinomial", "cox", "conditional_logistic"),
        *("gaussian_location_scale", "zero_inflated_poisson"),
    )
} | {
    "gamma": jg.families.Gamma(link="log"),
    "inverse_gaussian": jg.families.InverseGaussian(link="log"),
    "robust": jg.families.Robust(),
    "quantile": jg.families.Quantile(0.7),
    "own": jg.Family(
        _logistic_loglik,
        params={"log_scale": 0.0},
        sample=lambda key, eta, log_scale: eta + jnp.exp(log_scale) * jax.random.logistic(key),
        cdf=lambda y, eta, log_scale: jax.nn.sigmoid((y - eta) * jnp.exp(-log_scale)),
    ),
}
# Each stands beside the linear term u, whose coefficient the checks follow.
TERMS = {
    "parametric": "g * x + poly(x, 2) + offset(exposure)",
    "spline": "s(x, k=8)",
    "fixed df": "s(x, k=8, df=4)",
    "cyclic": "x + s(z, k=6, period=1)",
    "by factor": "g + s(x, k=5, by=g)",
    "by number": "x + s(z, k=6, by=v)",
    "thin plate": "s(x, z, k=12)",
    "tensor": "te(x, z, k=4)",
    "shape": "s(x, k=8, shape='increasing')",
    "exact spline": "s(x, k='all', df=4)",
    "loess": "lo(x, span=0.7)",
    "nonlinear": "supsmu(x)",
    "random effect": "x + re(site)",
    "random curves": "x + fs(z, site, k=3)",
    "large term": "x + fs(z, subject, k=7)",
    "serial": "s(x, k=8) + ar1(time)",
}
WEIGHTS = ("none", "whole", "fractional", "zeros")
BOOTSTRAPS = ("cases", "bayesian", "parametric", "wild")
ENTRIES = ("fit", "responses", "groups", *BOOTSTRAPS, "saved", "saved without rows", "float32")
FEATURES = (tuple(FAMILIES), tuple(TERMS), WEIGHTS, ENTRIES)

_CATEGORICAL = ("ordinal", "multinomial", "conditional_logistic")
_WITHOUT_DRAWS = ("quasipoisson", "quasibinomial", "cox", "conditional_logistic", "quantile")


class Case(NamedTuple):
    family: str
    term: str
    weights: str
    entry: str

    def __str__(self) -> str:
        return " | ".join(self)

    @property
    def right_side(self) -> str:
        strata = " + strata(matched)" * (self.family == "conditional_logistic")
        return f"~ u + {TERMS[self.term]}{strata}"

    @property
    def formula(self) -> str:
        return ("Surv(y, event) " if self.family == "cox" else "y ") + self.right_side

    @property
    def refused_pairs(self) -> list[tuple[str, str]]:
        """Those of its pairs that the manual says are not offered."""
        family, term, _, entry = self
        refusals = {
            (family, term): term == "serial" and family != "gaussian",
            (family, entry): (entry == "wild" and family != "gaussian")
            or (entry == "parametric" and family in _WITHOUT_DRAWS)
            or (entry == "responses" and family in _CATEGORICAL),
        }
        return [pair for pair, is_refused in refusals.items() if is_refused]

    @property
    def covered_pairs(self) -> set[tuple[str, ...]]:
        """A refusal shows nothing of the case's other pairs."""
        refused = self.refused_pairs
        return set(refused[:1] if refused else combinations(self, 2))


def all_cases(seed: int = 0) -> list[Case]:
    """Cases that cover every pair, each chosen to cover the most that are left."""
    candidates = [Case(*features) for features in product(*FEATURES)]
    shuffled = [candidates[i] for i in np.random.default_rng(seed).permutation(len(candidates))]
    pairs_of = {case: case.covered_pairs for case in shuffled}
    left, cases = set().union(*pairs_of.values()), []
    for most in range(max(map(len, pairs_of.values())), 0, -1):
        for case, pairs in pairs_of.items():
            if len(pairs & left) >= most:
                cases.append(case)
                left -= pairs
    return cases


def covariates(case: Case, seed: int) -> pd.DataFrame:
    """The weights are the column w. The levels of g have different ranges of x."""
    rng, row = np.random.default_rng([seed, 0]), np.arange(ROWS)
    level = rng.integers(2, size=ROWS)
    weights = {
        "none": np.ones(ROWS),
        "whole": rng.integers(1, 6, ROWS),
        "fractional": rng.uniform(0.5, 1.5, ROWS),
        "zeros": 1.0 * (rng.random(ROWS) > 0.1),
    }[case.weights]
    columns = {
        "u": rng.normal(size=ROWS),
        "x": 0.8 * rng.random(ROWS) + 0.2 * level,
        "z": rng.random(ROWS),
        "v": rng.uniform(0.5, 1.5, ROWS),
        "g": np.array(["a", "b"])[level],
        "exposure": rng.normal(0, 0.2, ROWS),
        "site": rng.permutation(row % 10),
        "subject": rng.permutation(row % 40),
        "matched": row // 4,
        "time": row,
    }
    is_matched = case.family == "conditional_logistic"
    return pd.DataFrame(columns | {"w": weights[row // 4] if is_matched else weights})


def with_response(case: Case, table: pd.DataFrame, seed: int) -> pd.DataFrame:
    """A response from a model that the case's formula can fit."""
    rng, term = np.random.default_rng([seed, 1]), TERMS[case.term]
    curved = np.tanh(4 * (table["x"] - 0.5)) if "x + " not in term else 2 * table["x"] - 1
    eta = np.asarray(0.3 * table["u"] + 0.7 * curved + table["exposure"] * ("offset" in term))
    for group in ("site", "subject"):
        eta = eta + (group in term) * rng.normal(0, 0.5, ROWS)[table[group]]
    precision = np.where(table["w"] > 0, table["w"], 1)
    y = _response(case, eta, precision, rng)
    if case.family != "cox":
        return table.assign(y=y)
    censoring = rng.exponential(3, ROWS)
    return table.assign(y=np.minimum(y, censoring).round(2), event=1 * (y < censoring))


def _response(case: Case, eta: np.ndarray, precision: np.ndarray, rng: Any) -> np.ndarray:
    mean, noise = np.exp(eta), rng.normal(size=ROWS)
    if case.term == "serial":
        for row in range(1, ROWS):
            noise[row] = 0.5 * noise[row - 1] + np.sqrt(0.75) * noise[row]
    normal = eta + noise / np.sqrt(precision) / 2
    trials = np.ceil(precision).astype(int)
    utilities = np.c_[0 * eta, eta, -eta / 2] + rng.gumbel(size=(ROWS, 3))
    in_sets = (eta + rng.gumbel(size=ROWS)).reshape(-1, 4)
    responses = {
        "gaussian": normal,
        "robust": normal,
        "quantile": normal,
        "binomial": 1.0 * (rng.random(ROWS) < expit(eta)),
        "quasibinomial": rng.binomial(trials, expit(eta)) / trials,
        "poisson": rng.poisson(2 * mean),
        "quasipoisson": 2 * rng.poisson(precision * mean) / precision,
        "negative_binomial": rng.poisson(3 * mean * rng.gamma(2, 1 / 2, ROWS)),
        "zero_inflated_poisson": rng.poisson(4 * mean) * (rng.random(ROWS) > 0.3),
        "gamma": rng.gamma(4 * precision, mean / (4 * precision)),
        "inverse_gaussian": rng.wald(mean, 8 * precision),
        "tweedie": rng.gamma(rng.poisson(2 * precision * mean**0.5), mean**0.5 / 2 / precision),
        "beta": rng.beta(10 * expit(eta), 10 * expit(-eta)),
        "student_t": eta + rng.standard_t(4, ROWS) / np.sqrt(precision) / 2,
        "ordinal": np.digitize(eta + rng.logistic(size=ROWS), [-0.7, 0.7]),
        "multinomial": utilities.argmax(axis=1),
        "cox": rng.exponential(1 / mean),
        "conditional_logistic": 1 * (in_sets == in_sets.max(axis=1, keepdims=True)).ravel(),
        "gaussian_location_scale": eta + noise / 2,
        "own": eta + rng.logistic(size=ROWS) / 3,
    }
    return responses[case.family]
