"""The share of new rows below a fitted quantile, and how often its 95% band covers the truth."""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import jaxgam as jg

LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
GRID = (np.arange(200) + 0.5) / 200  # stands for the new rows' x, which is uniform

# The distribution of y given x.
NOISES: dict[str, Callable[[np.ndarray], Any]] = {
    "normal, line": lambda x: stats.norm(x),
    "normal, curve": lambda x: stats.norm(np.sin(6 * x), 0.5),
    "t(3), curve": lambda x: stats.t(3, np.sin(6 * x), 0.5),
    "lognormal": lambda x: stats.lognorm(2, scale=np.exp(x)),
    "exponential, curve": lambda x: stats.expon(np.sin(6 * x)),
    "uniform, line": lambda x: stats.uniform(x),
    "growing spread, curve": lambda x: stats.norm(np.sin(6 * x), 0.2 + x),
}


def measure(noise: str, level: float, rows: int, seed: int) -> dict[str, Any]:
    """One fit's share of new rows below it, which is exact, and its band's coverage."""
    rng = np.random.default_rng(seed)
    x = rng.random(rows)
    y = NOISES[noise](x).rvs(random_state=rng)
    fit = jg.gam("y ~ s(x, k=20)", {"x": x, "y": y}, family=jg.families.Quantile(level))
    band, new = fit.interval({"x": GRID}), NOISES[noise](GRID)
    truth = new.ppf(level)
    return {
        "noise": noise,
        "level": level,
        "below": np.mean(new.cdf(band.estimate)),
        "covered": np.mean((band.lower < truth) & (truth < band.upper)),
        "converged": fit.converged,
    }


def main(rows: int, runs: int) -> None:
    fits = pd.DataFrame(
        measure(noise, level, rows, seed)
        for noise in NOISES
        for level in LEVELS
        for seed in range(runs)
    )
    below = fits.pivot_table("below", "noise", "level", sort=False)
    below.loc["sampling error of one fit"] = [np.sqrt(one * (1 - one) / rows) for one in LEVELS]
    print(f"The share of new rows below the fit: the mean of {runs} fits to {rows} rows")
    print(below.round(3).to_string())
    print("\nThe pointwise coverage of 95% bands")
    print(fits.pivot_table("covered", "noise", "level", sort=False).round(2).to_string())
    print(f"\n{fits.converged.sum()} of {len(fits)} fits converged")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=500)
    parser.add_argument("--runs", type=int, default=50)
    arguments = parser.parse_args()
    main(arguments.rows, arguments.runs)
