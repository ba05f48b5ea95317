"""The real analyses, timed from the whole table to the printed summary, beside mgcv.

Our three times are the first call on a machine, the first call of a later process, and warm.
The peer is the faster of ``gam`` and ``bam(discrete=TRUE)``, warm. Where our held-out loss is
far below its own, it is also timed with the least doubled ``k`` that matches ours. Run it on an
idle machine.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxgam as jg
from experiments import real

REPEATS = 5
FAR_BELOW, MATCHED = 0.9, 1.01  # ratios of held-out losses
MULTIPLES = (2, 4, 8, 16, 32)  # of mgcv's default k


def our_times(name: str, folder: Path) -> list[float]:
    """This process's first call, and the median of some more."""
    analysis, times = real.ANALYSES[name], []
    data = real.load(analysis, folder)
    warnings.simplefilter("ignore", jg.FitWarning)
    for _ in range(1 + REPEATS):
        start = time.perf_counter()
        str(jg.gam(analysis.formula, data, family=analysis.family).summary())
        times.append(time.perf_counter() - start)
    return [times[0], float(np.median(times[1:]))]


def with_more_knots(formula: str, data: pd.DataFrame, multiple: int) -> str:
    """The formula with a multiple of mgcv's default k in each smooth of plain columns."""

    def enlarged(match: re.Match) -> str:
        columns = match[1].split(", ")
        most = len(data[columns].drop_duplicates()) * 2 // 3  # it must suit the training rows too
        return f"s({match[1]}, k={min(multiple * (10 if len(columns) == 1 else 30), most)})"

    return re.sub(r"\bs\(([\w., ]+)\)", enlarged, formula)


def matching_formula(analysis: real.Analysis, data: pd.DataFrame, out: Path) -> str:
    """The formula that mgcv needs to predict as well as we do, or that comes nearest."""
    test = real.held_out(analysis, data, 0)
    y = data.loc[test, analysis.formula.split(" ~")[0]].to_numpy(float)

    def peers_loss(formula: str) -> float:
        predicted = real.mgcv(analysis._replace(formula=formula), data, test, out)["predicted"]
        return real.loss(analysis.family, y, np.array(predicted))

    with warnings.catch_warnings(action="ignore", category=jg.FitWarning):
        fit = jg.gam(analysis.formula, data[~test], family=analysis.family)
    ours, losses = real.loss(analysis.family, y, fit.predict(data[test])), {}
    if ours >= FAR_BELOW * peers_loss(analysis.formula):
        return analysis.formula
    for multiple in MULTIPLES:
        formula = with_more_knots(analysis.formula, data, multiple)
        losses[formula] = peers_loss(formula)
        if losses[formula] <= MATCHED * ours:
            break
    return min(losses, key=losses.__getitem__)


def measure(name: str, folder: Path, out: Path) -> list[float]:
    """The peer's time by default and at our accuracy, and ours: warm, later, and first."""
    analysis = real.ANALYSES[name]
    data = real.load(analysis, folder)
    matching = matching_formula(analysis, data, out)
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", __spec__.name, str(folder), name, "--worker"]
        environment = os.environ | {"JAXGAM_CACHE_DIR": f"{scratch}/cache"}
        first, _ = json.loads(subprocess.check_output(command, env=environment))
        later, warm = json.loads(subprocess.check_output(command, env=environment))
        data.to_csv(table := f"{scratch}/table.csv", index=False)
        script, family = Path(__file__).with_suffix(".R"), real.R_FAMILIES[analysis.family]
        peer = {
            one: float(
                subprocess.check_output(["Rscript", script, table, one, family, str(REPEATS)])
            )
            for one in dict.fromkeys([analysis.formula, matching])
        }
    return [peer[analysis.formula], peer[matching], warm, later, first]


def main(names: list[str], folder: Path, out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    print("| analysis | peer | peer at our accuracy | warm | later process | first on a machine |")
    rows = []
    for name in names:
        rows.append(measure(name, folder, out))
        print(f"| {name} |", " | ".join(f"{seconds:.3f}" for seconds in rows[-1]), "|", flush=True)
    default, matched, warm, later, first = np.transpose(rows)
    for label, ratios in (("by default", warm / default), ("at our accuracy", warm / matched)):
        mean = np.exp(np.log(ratios).mean())
        print(f"warm over the peer {label}: geometric mean {mean:.2f}, worst {ratios.max():.1f}")
    print(
        f"a later process takes a median of {np.median(later - default):.2f} s more than the peer"
    )
    print(f"first on a machine: median {np.median(first):.1f} s, worst {first.max():.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the data files")
    parser.add_argument("names", nargs="*", default=list(real.ANALYSES))
    parser.add_argument("--out", type=Path, default=Path("out"), help="for mgcv's predictions")
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.worker:
        print(json.dumps(our_times(given.names[0], given.data)))
    else:
        main(given.names, given.data, given.out)
