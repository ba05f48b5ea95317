"""How time and memory grow: ``python -m experiments.scaling ROWS TERMS``."""

import resource
import sys
import time

import numpy as np

import jaxgam as jg
from experiments import simulate

if __name__ == "__main__":
    rows, terms = map(int, sys.argv[1:])
    for seed, call in enumerate(("first call", "warm")):
        data, effects = simulate.additive(rows, terms, seed)
        truth = effects.sum(axis=0)
        del effects
        start = time.perf_counter()
        fit = jg.gam(simulate.smooths(terms), data, family="binomial")
        seconds, error = time.perf_counter() - start, np.sqrt(np.mean((fit.eta - truth) ** 2))
        print(f"{call}: {seconds:.2f} s, {fit.n_iter} iterations, error {error:.4f}")
        del data, fit
    print(f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB on Linux")
