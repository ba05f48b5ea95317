"""Error, coverage of 95% bands and rejection rates at 5%, beside mgcv on the same data."""

import argparse
import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxgam as jg
from experiments import simulate

FIGURES = ["error", "predictor covered"]
FIGURES += [f"{kind} x{j}" for kind in ("pointwise", "simultaneous", "rejected") for j in range(4)]
FIGURES += ["new response covered"]


def covers(band: jg.Band, truth: np.ndarray) -> np.ndarray:
    return (band.lower <= truth) & (truth <= band.upper)


def ours(data: dict, effects: np.ndarray, family: str, seed: int) -> list[float]:
    fit, truth = jg.gam(simulate.smooths(4), data, family=family), effects.sum(axis=0)
    row = [
        np.sqrt(np.mean((fit.eta - truth) ** 2)),
        covers(fit.interval(data, type="link"), truth).mean(),
    ]
    for whole in (False, True):
        for j in range(4):
            inside = covers(fit.effect(f"s(x{j})", data[f"x{j}"], simultaneous=whole), effects[j])
            row.append(inside.all() if whole else inside.mean())
    row += [p < 0.05 for p in fit.p_values.values()]
    if family != "gaussian":
        return [*row, np.nan]
    fresh = simulate.respond(truth, family, np.random.default_rng([seed, 1]))
    return [*row, covers(fit.interval(data, kind="prediction"), fresh).mean()]


def study(family: str, n: int, runs: int, out: Path) -> pd.DataFrame:
    sets = [simulate.additive(n, 4, seed, family) for seed in range(runs)]
    source, result = (out / f"{name}-{family}-{n}-{runs}.csv" for name in ("data", "mgcv"))
    peer = None
    if shutil.which("Rscript") and not result.exists():
        frames = [
            pd.DataFrame({**data, "run": run, **{f"f{j}": f for j, f in enumerate(effects)}})
            for run, (data, effects) in enumerate(sets)
        ]
        pd.concat(frames).to_csv(source, index=False)
        peer = subprocess.Popen(
            ["Rscript", Path(__file__).with_suffix(".R"), source, family, result]
        )
    table = {"jaxgam": np.mean([ours(*one, family, seed) for seed, one in enumerate(sets)], axis=0)}
    if peer:
        peer.wait()
    if result.exists():
        table["mgcv"] = pd.read_csv(result).mean().to_numpy()
    return pd.DataFrame(table, index=FIGURES)


def concurvity(runs: int) -> float:
    """The coverage of a linear coefficient whose covariate is largely a smooth of x."""
    hits = []
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        x = rng.random(500)
        curve = np.sin(4 * np.pi * x) * np.sqrt(2)
        z = 0.85 * curve + np.sqrt(1 - 0.85**2) * rng.standard_normal(500)
        fit = jg.gam(
            "y ~ z + s(x)", {"x": x, "z": z, "y": 0.5 * z + curve + rng.standard_normal(500)}
        )
        hits.append(abs(fit.coef["z"] - 0.5) < 1.96 * fit.se["z"])
    return float(np.mean(hits))


def null_factor(family: str, runs: int) -> float:
    """How often a factor with no effect is rejected, when it is correlated with a linear term."""
    rejected = []
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        group, z = rng.integers(3, size=500), rng.random(500)
        x = 0.5 * (group - 1) + 0.25 * rng.standard_normal(500)
        y = simulate.respond(x + np.sin(2 * np.pi * z), family, rng)
        data = {"g": pd.Categorical(group), "x": x, "z": z, "y": y}
        rejected.append(jg.gam("y ~ g + x + s(z)", data, family=family).p_values["g"] < 0.05)
    return float(np.mean(rejected))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument(
        "--out", type=Path, default=Path("out"), help="mgcv's results are kept here"
    )
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", jg.FitWarning)
    for family in ("binomial", "gaussian", "poisson"):
        print(
            family, study(family, 500, arguments.runs, arguments.out).round(3), sep="\n", flush=True
        )
        print(f"a correlated null factor is rejected {null_factor(family, arguments.runs):.1%}")
    print("small", study("binomial", 2000, 50, arguments.out).loc[["error"]].round(4), sep="\n")
    print(f"a linear coefficient under concurvity 0.85 is covered {concurvity(arguments.runs):.1%}")
