"""How often 95% bootstrap bands cover the true terms, and the memory that replicates take."""

import argparse
import resource

import numpy as np
import pandas as pd

import jaxgam as jg
from experiments import simulate
from experiments.calibration import covers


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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--memory", action="store_true", help="run 100,000 replicates instead")
    arguments = parser.parse_args()
    if arguments.memory:
        data = simulate.additive(2000, 4, 0)[0]
        boot = jg.gam(simulate.smooths(4), data, family="binomial").bootstrap(100_000, seed=0)
        bands = [boot.effect(f"s(x{j})", simultaneous=True) for j in range(4)]
        print(f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB on Linux")
    else:
        table = {
            family: np.mean([coverage(family, seed) for seed in range(arguments.runs)], axis=0)
            for family in ("gaussian", "binomial")
        }
        print(pd.DataFrame(table, ["pointwise", "simultaneous", "percentile, pointwise"]).round(3))
