"""How often 95% bootstrap bands cover the truth, in independent and in dependent rows."""

import argparse
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

import jaxgam as jg
from experiments import simulate
from experiments.calibration import covers

KINDS = ("cases", "bayesian", "wild")


def coverage(family: str, seed: int) -> list[float]:
    data, effects = simulate.additive(500, 4, seed, family)
    boot = jg.gam(simulate.smooths(4), data, family=family).bootstrap(200, seed=seed)

    def inside(j: int, **options: object) -> np.ndarray:
        return covers(boot.effect(f"s(x{j})", data[f"x{j}"], **options), effects[j])

    return [
        np.mean([inside(j).mean() for j in range(4)]),
        np.mean([inside(j, simultaneous=True).all() for j in range(4)]),
        np.mean([inside(j, method="percentile").mean() for j in range(4)]),
    ]


def independent(seed: int) -> dict[str, float]:
    """For four smooths of 500 rows."""
    bands = "pointwise", "simultaneous", "percentile, pointwise"
    return {
        f"{family}, {band}": share
        for family in ("gaussian", "binomial")
        for band, share in zip(bands, coverage(family, seed), strict=True)
    }


def _covers(fit: jg.Fit, name: str, truth: float, seed: int, **options: Any) -> bool:
    low, high = np.quantile(fit.bootstrap(400, seed=seed, **options).coef[name], [0.025, 0.975])
    return bool(low < truth < high)


def clustered(seed: int) -> dict[str, bool]:
    """For a coefficient that varies only between 40 clusters of 15 rows."""
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(40), 15)
    data = {"group": group, "x": rng.random(600), "z": group % 2 * 1.0}
    mean = np.sin(6 * data["x"]) + 0.5 * data["z"] + rng.normal(size=40)[group]
    fit = jg.gam("y ~ s(x, k=10) + z + re(group)", data | {"y": rng.normal(mean, 0.5)})
    found = {"parametric": _covers(fit, "z", 0.5, seed, kind="parametric")}
    for kind in KINDS:
        found[f"{kind}, by cluster"] = _covers(fit, "z", 0.5, seed, kind=kind, cluster="group")
        found[f"{kind}, by row"] = _covers(fit, "z", 0.5, seed, kind=kind)
    return found


def serial(seed: int) -> dict[str, bool]:
    """For slopes in a series of 1,000 rows, whose errors are AR(1) with a correlation of 0.6."""
    x, errors = signal.lfilter([1], [1, -0.6], np.random.default_rng(seed).normal(size=(2, 1000)))
    time = np.arange(1000) / 1000
    fit = jg.gam("y ~ x + time", {"x": x, "time": time, "y": x + time + errors})
    return {
        f"{kind}, {name}": _covers(fit, name, 1, seed, kind=kind, block=30)
        for kind in KINDS
        for name in ("x", "time")
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=600)
    parser.add_argument("--only", choices=["independent", "clustered", "serial"])
    arguments = parser.parse_args()
    for design in (independent, clustered, serial):
        if arguments.only in (None, design.__name__):
            covered = pd.DataFrame(map(design, range(arguments.runs)))
            print(covered.mean().round(3).rename(design.__name__), flush=True)
