"""Quantile fits with a random effect: the share of each subject's new rows below the fit."""

import argparse

import numpy as np
from scipy import stats

import jaxgam as jg

ROWS = 400
LEVELS = (0.05, 0.5, 0.95)
NOISES = {
    "normal": lambda x: stats.norm(0 * x),
    "t": lambda x: stats.t(3, 0 * x),
    "exponential": lambda x: stats.expon(0 * x),
    "growing": lambda x: stats.norm(0, 0.3 + 1.4 * x),
}


def trial(noise: str, level: float, rows_each: int, seed: int) -> tuple[float, ...]:
    """The % below the fit, in all and in the outer thirds of x; the subjects' sd, which is 1."""
    rng, subject = np.random.default_rng(seed), np.arange(ROWS) // rows_each
    x = rng.random(ROWS)
    location = np.sin(6 * x) + rng.normal(size=ROWS)[subject]
    errors = NOISES[noise](x)
    data = {"x": x, "subject": subject, "y": location + errors.rvs(random_state=rng)}
    fit = jg.gam("y ~ s(x) + re(subject)", data, family=jg.families.Quantile(level))
    below = 100 * errors.cdf(fit.fitted - location)
    thirds = below[x < 1 / 3].mean(), below[x > 2 / 3].mean()
    return below.mean(), *thirds, fit.variance_components["re(subject)"], fit.converged


def main(runs: int) -> None:
    print("rows each, level, noise: % below; in the first and last thirds; sd; converged")
    for rows_each in (2, 5, 20):
        for level in LEVELS:
            for noise in NOISES:
                means = np.mean([trial(noise, level, rows_each, seed) for seed in range(runs)], 0)
                print(f"{rows_each:3d} {level:5.2f} {noise:12s}", means.round(2), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10)
    main(parser.parse_args().runs)
