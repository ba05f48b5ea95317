"""The real analyses, timed from the whole table to the printed summary, beside mgcv.

Our three times are the first call on a machine, the first call of a later process, and warm.
The peer is the faster of ``gam`` and ``bam(discrete=TRUE)``, warm. Run it on an idle machine.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import jaxgam as jg
from experiments import real

REPEATS = 3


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


def measure(name: str, folder: Path) -> list[float]:
    """The peer's time, and ours: warm, in a later process, and first on a machine."""
    analysis = real.ANALYSES[name]
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "experiments.real_times", str(folder), name, "--worker"]
        environment = os.environ | {"JAXGAM_CACHE_DIR": f"{scratch}/cache"}
        first, _ = json.loads(subprocess.check_output(command, env=environment))
        later, warm = json.loads(subprocess.check_output(command, env=environment))
        real.load(analysis, folder).to_csv(table := f"{scratch}/table.csv", index=False)
        arguments = table, analysis.formula, real.R_FAMILIES[analysis.family], str(REPEATS)
        peer = subprocess.check_output(["Rscript", Path(__file__).with_suffix(".R"), *arguments])
    return [float(peer), warm, later, first]


def main(names: list[str], folder: Path) -> None:
    print("| analysis | peer, s | warm, s | later process, s | first on a machine, s |")
    rows = []
    for name in names:
        rows.append(measure(name, folder))
        print(f"| {name} |", " | ".join(f"{seconds:.2f}" for seconds in rows[-1]), "|", flush=True)
    peer, warm, later, first = np.transpose(rows)
    ratios = warm / peer
    print(
        f"warm over the peer: geometric mean {np.exp(np.log(ratios).mean()):.2f}, worst {ratios.max():.1f}"
    )
    print(f"a later process takes a median of {np.median(later - peer):.2f} s more than the peer")
    print(f"first on a machine: median {np.median(first):.1f} s, worst {first.max():.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the data files")
    parser.add_argument("names", nargs="*", default=list(real.ANALYSES))
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.worker:
        print(json.dumps(our_times(given.names[0], given.data)))
    else:
        main(given.names, given.data)
