"""How often tests reject a true null where they are strained, and how often intervals cover.

The covariates are long-tailed, the events few, the series short, or the subjects few or new.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxgam as jg

BATCH = 125  # data sets that share their covariate

Results = Iterator[tuple[str, Any]]


def gev_loglik(y: Any, eta: Any, log_scale: Any, shape: Any) -> Any:
    base = 1 + shape * (y - eta) * jnp.exp(-log_scale)
    return -log_scale - (1 + 1 / shape) * jnp.log(base) - base ** (-1 / shape)


GEV = jg.Family(gev_loglik, params={"log_scale": 0.0, "shape": 0.1})


def maxima(size: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    return stats.genextreme.rvs(-rng.uniform(-0.2, 0.25, size[1]), 50, 10, size, random_state=rng)


def censored_times(size: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    times, ends = rng.exponential(1, size), rng.exponential(0.7, size)
    return np.dstack([np.minimum(times, ends), times < ends])


def null_terms(family: Any, draw: Callable[..., np.ndarray], long_tail: bool = True) -> Any:
    """A study of s(x) and of x: log-normal in 300 rows, or else 60 years."""

    def study(rng: np.random.Generator) -> Results:
        x = rng.lognormal(0, 1.5, 300) if long_tail else np.arange(60.0)
        responses = draw((len(x), BATCH), rng)
        for term in ("s(x)", "x"):
            many = jg.gam_many(f"~ {term}", {"x": x}, responses=responses, family=family)
            yield term, many.p_values[term]

    return study


def between_subjects(rng: np.random.Generator) -> Results:
    subject = np.repeat(np.arange(12), 10)
    data = {"id": subject, "x": rng.random(120), "arm": subject % 2 == 0, "t": np.arange(120)}
    noise = np.sin(4 * data["x"]) + rng.normal(0, 0.5, 120)
    data |= {"noise": noise, "y": noise + rng.normal(size=12)[subject]}
    for smaller, added in [
        ("y ~ s(x, k=8) + re(id)", "arm"),
        ("noise ~ s(x, k=8)", "re(id)"),
        ("noise ~ s(x, k=8)", "ar1(t, by=id)"),
    ]:
        fits = (jg.gam(formula, data) for formula in (smaller, f"{smaller} + {added}"))
        yield f"anova of {added}", jg.anova(*fits)["p_value"].iloc[1]


def short_series(rng: np.random.Generator) -> Results:
    correlation = 0.5 ** np.abs(np.subtract.outer(np.arange(40), np.arange(40)))
    responses = np.linalg.cholesky(correlation) @ rng.normal(size=(40, BATCH))
    for term in ("s(t, k=10)", "t"):
        many = jg.gam_many(f"~ {term} + ar1(t)", {"t": np.arange(40)}, responses=responses)
        yield term, *many.p_values.values()


def varying_amplitudes(rng: np.random.Generator) -> Results:
    """Every subject has the same wave, times an amplitude whose mean is 0."""
    subject, x = np.repeat(np.arange(20), 15), rng.random(300)
    waves = np.sin(2 * np.pi * x)[:, None] * rng.normal(size=(20, BATCH))[subject]
    data, responses = {"id": subject, "x": x}, rng.normal(waves, 0.5)
    many = jg.gam_many("~ s(x, k=10) + fs(x, id, k=6)", data, responses=responses)
    yield "s(x)", many.p_values["s(x)"]


def rare_events_in_levels(rng: np.random.Generator) -> Results:
    """So many levels make it a large term."""
    data, responses = {"id": np.repeat(np.arange(400), 4)}, rng.random((1600, BATCH)) < 0.03
    many = jg.gam_many("~ re(id)", data, responses=responses, family="binomial")
    yield "re(id)", many.p_values["re(id)"]


def new_subjects(rng: np.random.Generator) -> Results:
    """The share of 100 new subjects' responses within the 95% limits, from 25 fitted subjects."""

    def draw(subject: np.ndarray, term: str, family: str) -> dict[str, np.ndarray]:
        x, (level, slope) = rng.random(len(subject)), rng.normal(0, 0.6, (2, 200))[:, subject]
        eta = 2.5 + np.sin(5 * x) / 2 + level + ("fs" in term) * slope * (2 * x - 1)
        y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta, 0.3)
        return {"id": subject, "x": x, "y": y}

    for family in ("gaussian", "poisson"):
        for term in ("re(id)", "fs(x, id, k=5)"):
            fitted, new = np.repeat(np.arange(25), 12), np.arange(100, 200)
            fit = jg.gam(f"y ~ s(x, k=8) + {term}", draw(fitted, term, family), family=family)
            rows = draw(new, term, family)
            band = fit.interval(rows, kind="prediction")
            centiles = fit.quantile(rows, [0.025, 0.975]).estimate.T
            for name, (low, high) in ("interval", (band.lower, band.upper)), ("centiles", centiles):
                yield f"{family}, {term}, {name}", np.mean((low <= rows["y"]) & (rows["y"] <= high))


# Each study, and the number of data sets that one run of it fits.
NULLS = {
    "Cox, long tail": (null_terms("cox", censored_times), BATCH),
    "gamma, long tail": (
        null_terms(jg.families.Gamma(link="log"), lambda size, rng: rng.exponential(1, size)),
        BATCH,
    ),
    "GEV, long tail": (null_terms(GEV, maxima), BATCH),
    "GEV, 60 rows": (null_terms(GEV, maxima, long_tail=False), BATCH),
    "12 events, long tail": (
        null_terms("binomial", lambda size, rng: rng.random(size) < 0.04),
        BATCH,
    ),
    "12 subjects": (between_subjects, 1),
    "40 rows of ar1": (short_series, BATCH),
    "48 events, 400 levels": (rare_events_in_levels, BATCH),
    "varying amplitudes": (varying_amplitudes, BATCH),
}


def gathered(study: Callable[[np.random.Generator], Results], runs: int) -> dict[str, np.ndarray]:
    results: dict[str, list[float]] = {}
    for seed in range(runs):
        for name, values in study(np.random.default_rng(seed)):
            results.setdefault(name, []).extend(np.atleast_1d(values))
    return {name: np.array(values) for name, values in results.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nulls", type=int, default=1000)
    parser.add_argument("--only", default="", help="run the studies whose names hold this text")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jg.FitWarning)
    for title, (study, count) in NULLS.items():
        runs = arguments.nulls // count if arguments.only in title else 0
        for name, p in gathered(study, runs).items():
            rates = ", ".join(f"{np.mean(p < level):.1%} at {level:.0%}" for level in (0.05, 0.01))
            print(f"{title}, {name}: {rates}; {np.isnan(p).sum()} failed", flush=True)
    if arguments.only in "new subjects":
        for name, shares in gathered(new_subjects, arguments.nulls // 25).items():
            print(f"new subjects, {name}: {shares.mean():.1%} covered")
