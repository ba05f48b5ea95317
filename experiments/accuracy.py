"""The error of each kind of term and model beside mgcv's, on the same 20 data sets."""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxgam as jg
from experiments import simulate

SEEDS, ROWS = 20, 1000
CUBIC = "s(x0, bs='cr', k=20) + s(x1, bs='cr', k=20) + s(x2, bs='cr', k=20) + s(x3, bs='cr', k=20)"
# name: jaxgam's formula and family, then the arguments of mgcv's gam. Both use REML.
CASES = {
    "cyclic": ("y ~ s(x, period=1)", "y ~ s(x, bs='cc', k=20), knots=list(x=0:1)"),
    "thin-plate": ("y ~ s(x, z)", "y ~ s(x, z, k=100)"),
    "thin-plate, mgcv's default k": ("y ~ s(x, z)", "y ~ s(x, z)"),
    "tensor": ("y ~ te(x, z)", "y ~ te(x, z, k=10)"),
    "tensor, mgcv's default k": ("y ~ te(x, z)", "y ~ te(x, z)"),
    "by a factor": ("y ~ g + s(x, by=g)", "y ~ g + s(x, by=g)"),
    "by a number": ("y ~ s(x, by=z)", "y ~ s(x, by=z)"),
    "random effect": ("y ~ s(x) + re(g)", "y ~ s(x) + s(g, bs='re')"),
    "cox": ("Surv(y, event)" + simulate.smooths(4)[1:], f"y ~ {CUBIC}, cox.ph, weights=event"),
    "ordinal": (simulate.smooths(4), f"I(y + 1) ~ {CUBIC}, ocat(R=4)"),
    "multinomial": (simulate.smooths(4), f"list(y ~ {CUBIC}, ~ {CUBIC}), multinom(K=2)"),
    "gaussian_location_scale": (
        [simulate.smooths(4), "~ s(x0)"],
        f"list(y ~ {CUBIC}, ~ s(x0, bs='cr', k=20)), gaulss()",
    ),
}
R_SCRIPT = """
arguments <- commandArgs(TRUE)
for (path in jsonlite::fromJSON(arguments[2])) {
  library(mgcv)
  d <- read.csv(path, stringsAsFactors = TRUE)
  fit <- eval(parse(text = sprintf("gam(%s, data = d, method = 'REML')", arguments[1])))
  writeBin(as.matrix(fit$linear.predictors)[, 1], paste0(path, ".eta"))
}
"""


def make(name: str, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """A data set, and its true (first) predictor."""
    if name in simulate.MODELS:
        data, truth = simulate.model(name, ROWS, seed)
        return pd.DataFrame(data), truth
    rng = np.random.default_rng(seed)
    x, z = rng.random((2, ROWS))
    g = rng.integers(100 if name == "random effect" else 3, size=ROWS)
    truth = {
        "cyclic": np.exp(np.sin(2 * np.pi * x)),
        "by a factor": np.sin((2 + 2 * g) * x) + g / 2,
        "by a number": 2 * z * np.sin(6 * x),
        "random effect": np.sin(6 * x) + rng.normal(0, 0.5, 100)[g],
    }.get(name, 2 * np.exp(-((x - 0.3) ** 2 + (z - 0.4) ** 2) / 0.08) + np.sin(4 * x * z))
    y = truth + 0.5 * rng.standard_normal(ROWS)
    return pd.DataFrame({"x": x, "z": z, "g": [f"g{one}" for one in g], "y": y}), truth


def compare(name: str, folder: Path) -> tuple[float, float]:
    """The mean root-mean-square error of jaxgam and of mgcv."""
    formula, call = CASES[name]
    sets, errors = [make(name, seed) for seed in range(SEEDS)], []
    paths = [str(folder / f"{name}{seed}.csv") for seed in range(SEEDS)]
    for (data, _), path in zip(sets, paths, strict=True):
        data.to_csv(path, index=False)
    command = ["Rscript", "-e", R_SCRIPT.strip(), call, json.dumps(paths)]
    subprocess.run(command, check=True, capture_output=True)
    for (data, truth), path in zip(sets, paths, strict=True):
        fit = jg.gam(formula, data, family=name if name in simulate.MODELS else "gaussian")
        estimates = fit.eta.reshape(ROWS, -1)[:, 0], np.fromfile(path + ".eta")
        errors.append([simulate.error(name, one, truth) for one in estimates])
    return tuple(np.mean(errors, axis=0))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    with tempfile.TemporaryDirectory() as folder:
        for name in parser.parse_args().cases:
            ours, theirs = compare(name, Path(folder))
            print(f"| {name} | {ours:.4f} | {theirs:.4f} | {ours / theirs:.2f} |", flush=True)
