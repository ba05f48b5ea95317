"""Resident memory over 500 fits of varied sizes, on Linux."""

import resource
from pathlib import Path

import numpy as np

import jaxgam as jg
from experiments import simulate

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    for count in range(1, 501):
        rows, terms = int(np.exp(rng.uniform(np.log(100), np.log(10_000)))), rng.integers(1, 5)
        data, _ = simulate.additive(rows, terms, count, "gaussian")
        jg.gam(simulate.smooths(terms), data).predict(data)
        if count % 50 == 0:
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            print(f"{count} fits: {pages * resource.getpagesize() / 2**20:.0f} MB", flush=True)
