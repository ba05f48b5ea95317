"""Likelihoods as a user first writes them, fitted with no start, in raw units.

    python -m experiments.likelihoods [--seeds 20] [--time] [NAME ...]

A fit is right if it converged and its AIC is within 2 of that of a fit started at the truth, or
below it. It is wrong if it reports convergence and is not right. With --time, it prints what the
search for a start adds to a first call and to a warm fit, beside the fit started at the truth.
"""

import argparse
import os
import time
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid
from jax.scipy import stats as jstats
from jax.scipy.special import betaln, gammaln
from scipy import special, stats

import jaxgam as jg

ROWS = 500
UNITS = (1e-3, 30.0, 5e4)  # about where the response lies


class Truth(NamedTuple):
    y: Any  # a column, or a list of them
    start: Any
    params: dict[str, float]


class Case(NamedTuple):
    loglik: Callable[..., Any]
    params: dict[str, float]  # as a user would give them
    terms: list[str]  # of each predictor
    draw: Callable[..., Truth]  # from a generator, a curve in x, a slope in z, and the unit
    units: tuple[float, ...] = UNITS


def gev(y, eta, xi):
    t = 1 + xi * (y - eta[0]) / jnp.exp(eta[1])
    return -eta[1] - (1 + 1 / xi) * jnp.log(t) - t ** (-1 / xi)


def draw_gev(xi):
    def draw(rng, f, g, u):
        y = stats.genextreme.rvs(-xi, u + 0.07 * u * f, 0.07 * u * np.exp(g), random_state=rng)
        return Truth(y, [u, np.log(0.25 * u)], {"xi": xi / 4})

    return draw


def pareto(y, eta, xi):
    return -eta - (1 + 1 / xi) * jnp.log1p(xi * y / jnp.exp(eta))


def draw_pareto(xi):
    def draw(rng, f, g, u):
        y = stats.genpareto.rvs(xi, scale=u * np.exp(f / 2), random_state=rng)
        return Truth(y, np.log(2 * u), {"xi": xi / 2})

    return draw


def box_cox(y, eta):
    mu, sigma, nu = eta[0], jnp.exp(eta[1]), eta[2]
    z = ((y / mu) ** nu - 1) / (nu * sigma)
    return (nu - 1) * jnp.log(y) - nu * jnp.log(mu) - eta[1] + jstats.norm.logpdf(z)


def draw_box_cox(rng, f, g, u):
    nu, z = -0.8 + g, 0.12 * np.exp(g) * np.clip(rng.normal(size=len(f)), -4, 4)
    return Truth(u * (1 + 0.15 * f) * (1 + nu * z) ** (1 / nu), [u, np.log(0.15), -0.8], {})


def draw_changing_skew(rng, f, g, u):
    nu, z = 0.1 + 1.5 * g, 0.25 * np.clip(rng.normal(size=len(f)), -4, 4)
    return Truth(u * (1 + 0.5 * f) * (1 + nu * z) ** (1 / nu), [u, np.log(0.4), 0.1], {})


def sinh_arcsinh(y, eta):
    z, tail = (y - eta[0]) / jnp.exp(eta[1]), jnp.exp(eta[3])
    w = tail * jnp.arcsinh(z) - eta[2]
    return eta[3] - eta[1] + jnp.log(jnp.cosh(w)) - jnp.log1p(z**2) / 2 - jnp.sinh(w) ** 2 / 2


def draw_sinh_arcsinh(rng, f, g, u):
    z = np.sinh((np.arcsinh(rng.normal(size=len(f))) + 0.4) / 0.8)
    return Truth(u + 0.1 * u * (f + np.exp(g) * z), [u, np.log(0.12 * u), 0.4, np.log(0.8)], {})


def skew_normal(y, eta, log_sd, slant):
    z = (y - eta) / jnp.exp(log_sd)
    return np.log(2) + jstats.norm.logpdf(z) - log_sd + jstats.norm.logcdf(slant * z)


def draw_skew_normal(size):
    def draw(rng, f, g, u):
        y = stats.skewnorm.rvs(3, u + size * u * f, 0.1 * u, random_state=rng)
        return Truth(y, u, {"log_sd": np.log(0.1 * u), "slant": 3})

    return draw


def von_mises(y, eta, log_kappa):
    return jstats.vonmises.logpdf(y - eta, jnp.exp(log_kappa))


def draw_von_mises(rng, f, g, u):
    return Truth(rng.vonmises(u + f, 4) % (2 * np.pi), u, {"log_kappa": np.log(4)})


def mixture(y, eta, log_sd, odds):
    parts = jstats.norm.logpdf(y, eta, jnp.exp(log_sd))
    return jnp.logaddexp(log_sigmoid(odds) + parts[0], log_sigmoid(-odds) + parts[1])


def draw_mixture(rng, f, g, u):
    means = np.where(rng.random(len(f)) < 0.35, 0.8 + 0.08 * f, 1.2 + 0.1 * g)
    params = {"log_sd": np.log(0.05 * u), "odds": special.logit(0.35)}
    return Truth(u * rng.normal(means, 0.05), [0.8 * u, 1.2 * u], params)


def two_scales(y, eta, mean, log_a, log_b, odds):
    first, second = (
        jstats.norm.logpdf(y, eta, jnp.exp(log_a)),
        jstats.norm.logpdf(y, mean, jnp.exp(log_b)),
    )
    return jnp.logaddexp(log_sigmoid(odds) + first, log_sigmoid(-odds) + second)


def draw_two_scales(rng, f, g, u):
    y = np.where(
        rng.random(len(f)) < 0.6, rng.normal(1 + 0.1 * f, 0.05), rng.normal(1.6, 0.1, len(f))
    )
    params = {"mean": 1.6 * u, "log_a": np.log(0.05 * u), "log_b": np.log(0.1 * u), "odds": 0.4}
    return Truth(u * y, u, params)


def draw_higher_curve(rng, f, g, u):
    means = np.where(rng.random(len(f)) < 0.8, 1.4 + 0.1 * f, 0.8)
    return Truth(
        u * rng.normal(means, 0.05), [1.4 * u, 0.8 * u], {"log_sd": np.log(0.08 * u), "odds": 1.4}
    )


def weibull(y, eta, log_shape):
    z = jnp.exp(log_shape) * (jnp.log(y[0]) - eta)
    return y[1] * (log_shape + z - jnp.log(y[0])) - jnp.exp(z)


def draw_weibull(rng, f, g, u):
    life, end = u * np.exp(f / 2) * rng.weibull(1.7, len(f)), rng.exponential(2 * u, len(f))
    return Truth([np.minimum(life, end), life < end], np.log(u), {"log_shape": 0.5})


def between(y, eta, log_sd):
    below = jstats.norm.cdf((jnp.log(y) - eta) / jnp.exp(log_sd))
    return jnp.log(below[1] - below[0])


def draw_between(rng, f, g, u):
    visits = u * np.array([0, 0.5, 1, 1.5, 2.5, np.inf])
    after = np.searchsorted(visits, u * rng.lognormal(f / 2, 0.6))
    return Truth([visits[after - 1], visits[after]], np.log(u), {"log_sd": np.log(0.6)})


def inflated_counts(y, eta, log_size):
    size, mean = jnp.exp(log_size), jnp.exp(eta[0])
    ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    count = ways + size * jnp.log(size / (size + mean)) + y * jnp.log(mean / (size + mean))
    count += log_sigmoid(-eta[1])
    return jnp.where(y == 0, jnp.logaddexp(log_sigmoid(eta[1]), count), count)


def draw_inflated_counts(rng, f, g, u):
    counts = rng.negative_binomial(2, 2 / (2 + u * np.exp(f / 2)))
    kept = rng.random(len(f)) > special.expit(2 * g - 1)
    return Truth(counts * kept, [np.log(u), -1], {"log_size": np.log(2)})


def student(y, eta, sd, df):
    return jstats.t.logpdf(y, df, eta, sd)


def draw_student(rng, f, g, u):
    return Truth(u + 0.1 * u * (3 * f + rng.standard_t(3, len(f))), u, {"sd": 0.2 * u, "df": 3})


def bivariate(y, eta, log_sd_a, log_sd_b, link):
    a, b = (y[0] - eta[0]) / jnp.exp(log_sd_a), (y[1] - eta[1]) / jnp.exp(log_sd_b)
    rho = jnp.tanh(link)
    square = (a**2 - 2 * rho * a * b + b**2) / (1 - rho**2)
    return -square / 2 - log_sd_a - log_sd_b - jnp.log1p(-(rho**2)) / 2


def draw_bivariate(rng, f, g, u):
    a, b = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], len(f)).T
    params = {"log_sd_a": np.log(0.1 * u), "log_sd_b": np.log(8), "link": 0.7}
    return Truth([u + 0.1 * u * (f + a), 170 + 8 * (2 * g + b)], [u, 170], params)


def gamma(y, eta):
    return jstats.gamma.logpdf(y, jnp.exp(eta[1]), scale=eta[0] / jnp.exp(eta[1]))


def draw_gamma(rng, f, g, u):
    shape = 5 * np.exp(g)
    return Truth(rng.gamma(shape, u * (1 + 0.5 * f) / shape), [u, np.log(5)], {})


def gumbel(y, eta, log_scale):
    z = (y - eta) / jnp.exp(log_scale)
    return -log_scale - z - jnp.exp(-z)


def draw_gumbel(rng, f, g, u):
    return Truth(rng.gumbel(u + 0.01 * u * f, 0.005 * u), u, {"log_scale": np.log(0.01 * u)})


def reaction_time(y, eta, log_sd, log_tail):
    sd, tail = jnp.exp(log_sd), jnp.exp(log_tail)
    z = (y - eta) / sd
    return -log_tail + (sd / tail) ** 2 / 2 - z * sd / tail + jstats.norm.logcdf(z - sd / tail)


def draw_reaction_time(rng, f, g, u):
    y = u * (rng.normal(1 + 0.2 * f, 0.1) + rng.exponential(0.25, len(f)))
    return Truth(y, u, {"log_sd": np.log(0.15 * u), "log_tail": np.log(0.25 * u)})


def beta_binomial(y, eta, log_size):
    a, b = jnp.exp(log_size + log_sigmoid(eta)), jnp.exp(log_size + log_sigmoid(-eta))
    return betaln(y[0] + a, y[1] + b) - betaln(a, b)


def draw_beta_binomial(rng, f, g, u):
    mean = special.expit(f - 1)
    hits = rng.binomial(int(u), rng.beta(8 * mean, 8 - 8 * mean))
    return Truth([hits, u - hits], -1.0, {"log_size": 2.0})


def shifted_lognormal(y, eta, log_sd, shift):
    return jstats.norm.logpdf(jnp.log(y - shift), eta, jnp.exp(log_sd)) - jnp.log(y - shift)


def draw_shifted_lognormal(rng, f, g, u):
    y = u * (0.6 + 0.4 * rng.lognormal(f / 2, 0.5))
    return Truth(y, np.log(0.4 * u), {"log_sd": np.log(0.5), "shift": 0.6 * u})


def zeros(*names):
    return dict.fromkeys(names, 0.0)


ONE, TWO, COUNTS = ["s(x)"], ["s(x)", "s(z)"], (4.0, 30.0, 5e4)
CASES = {
    "gev": Case(gev, {"xi": 0.1}, TWO, draw_gev(0.15)),
    "bounded gev": Case(gev, {"xi": 0.1}, TWO, draw_gev(-0.2)),
    "pareto": Case(pareto, {"xi": 0.1}, ONE, draw_pareto(0.25)),
    "bounded pareto": Case(pareto, {"xi": 0.1}, ONE, draw_pareto(-0.3)),
    "box-cox": Case(box_cox, {}, [*TWO, "z"], draw_box_cox),
    "changing skew": Case(box_cox, {}, 3 * ["s(x) + z"], draw_changing_skew),
    "sinh-arcsinh": Case(sinh_arcsinh, {}, [*TWO, "1", "1"], draw_sinh_arcsinh),
    "skew normal": Case(skew_normal, zeros("log_sd", "slant"), ONE, draw_skew_normal(0.05)),
    "hidden skew": Case(skew_normal, zeros("log_sd", "slant"), ONE, draw_skew_normal(0.4)),
    "von mises": Case(von_mises, zeros("log_kappa"), ONE, draw_von_mises, (0.1, 2.8, 4.5)),
    "mixture": Case(mixture, zeros("log_sd", "odds"), ["s(x) + z", "s(x) + z"], draw_mixture),
    "curve and constant": Case(mixture, zeros("log_sd", "odds"), ["s(x)", "1"], draw_higher_curve),
    "two scales": Case(two_scales, zeros("mean", "log_a", "log_b", "odds"), ONE, draw_two_scales),
    "weibull": Case(weibull, zeros("log_shape"), ONE, draw_weibull),
    "intervals": Case(between, zeros("log_sd"), ONE, draw_between),
    "inflated counts": Case(inflated_counts, zeros("log_size"), TWO, draw_inflated_counts, COUNTS),
    "student": Case(student, {"sd": 1.0, "df": 5.0}, ONE, draw_student),
    "bivariate": Case(bivariate, zeros("log_sd_a", "log_sd_b", "link"), TWO, draw_bivariate),
    "gamma": Case(gamma, {}, TWO, draw_gamma),
    "gumbel": Case(gumbel, zeros("log_scale"), ONE, draw_gumbel),
    "reaction time": Case(reaction_time, zeros("log_sd", "log_tail"), ONE, draw_reaction_time),
    "beta-binomial": Case(beta_binomial, zeros("log_size"), ONE, draw_beta_binomial, COUNTS),
    "shifted lognormal": Case(
        shifted_lognormal, zeros("log_sd", "shift"), ONE, draw_shifted_lognormal
    ),
}


def problem(case: Case, unit: float, seed: int, rows: int = ROWS):
    """The formulas, the data, and the family as a user gives it and as the truth starts it."""
    rng = np.random.default_rng(seed)
    x, z = rng.random((2, rows))
    truth = case.draw(rng, np.sin(6 * x), z - 0.5, unit)
    columns = dict(zip("ab", truth.y, strict=True)) if isinstance(truth.y, list) else {"y": truth.y}
    formulas = [f"~ {terms}" for terms in case.terms]
    formulas[0] = ("y " if "y" in columns else "cbind(a, b) ") + formulas[0]
    plain = jg.Family(case.loglik, params=case.params)
    informed = jg.Family(case.loglik, params=truth.params, start=truth.start)
    return formulas, {"x": x, "z": z, **columns}, plain, informed


def outcome(case: Case, unit: float, seed: int, rows: int = ROWS) -> str:
    formulas, data, *families = problem(case, unit, seed, rows)
    criteria = []
    for family in families:
        try:
            with warnings.catch_warnings(action="ignore", category=jg.FitWarning):
                fit = jg.gam(formulas, data, family=family)
        except ValueError:
            criteria.append(None)
            continue
        try:
            criteria.append(fit.aic if fit.converged else None)
        except ValueError:
            criteria.append(np.inf)
    plain, informed = criteria
    if plain is None:
        return "failed"
    if informed is None:
        return "unchecked"
    return "right" if plain < informed + 2 else "wrong"


def seconds(formulas, data, family) -> float:
    began = time.perf_counter()
    jg.gam(formulas, data, family=family)
    return time.perf_counter() - began


def cost(name: str, rows: int) -> str:
    """What the search adds to a first call, unless an earlier case compiled it, and when warm."""
    os.environ["JAXGAM_CACHE_MB"] = "0"
    formulas, data, plain, informed = problem(CASES[name], CASES[name].units[1], 0, rows)
    whole = seconds(formulas, data, informed)
    first = seconds(formulas, data, plain)  # the loop is compiled, and the search is not
    pairs = [[seconds(formulas, data, one) for one in (informed, plain)] for _ in range(15)]
    warm, slower = np.median(pairs, axis=0)
    at_first = f"first {whole:.1f} {first - warm:+.2f} s"
    return f"{at_first}; warm {1e3 * warm:.0f} ms {slower / warm - 1:+.0%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--rows", type=int, default=ROWS)
    parser.add_argument("--time", action="store_true")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.seeds)
    for name in options.names:
        case = CASES[name]
        if options.time:
            print(f"{name:18} {cost(name, options.rows)}", flush=True)
            continue
        for unit in case.units:
            outcomes = {seed: outcome(case, unit, seed, options.rows) for seed in seeds}
            others = {seed: word for seed, word in outcomes.items() if word != "right"}
            right = Counter(outcomes.values())["right"]
            print(f"{name:18} {unit:<6g} {right} of {len(seeds)} right", others or "", flush=True)


if __name__ == "__main__":
    main()
