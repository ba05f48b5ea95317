"""Time jaxgam beside its peers, each in its own process, and print the ratios."""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmark.worker import MISSING, RUNNERS
from experiments.benchmark.workloads import WORKLOADS, error

RUNS = 4
PATIENCE = 20  # seconds of a peer's time after which it gets no more data sets
SMALL_FITS = ("bootstrap", "many", "groups")  # on which more BLAS threads only slow a peer


@dataclass
class Timing:
    contender: str
    first: float
    warm: float
    megabytes: float
    errors: list[float]
    later: float | None = None  # the first call of a process that finds our programs on disk


def measure(name: str, contender: str, job: dict, python: str) -> Timing | None:
    """Run one contender, or say why it was skipped."""
    job = {**job, "contender": contender, "patience": 1e9 if contender == "jaxgam" else PATIENCE}
    if contender in RUNNERS:
        command = [python, "-m", "experiments.benchmark.worker"]
    else:
        command = ["Rscript", str(Path(__file__).with_name("worker.R"))]
    if not shutil.which(command[0]):
        print(f"  {contender}: skipped, {command[0]} is not installed")
        return None
    folder = Path(job["folder"])
    # GNU time starts the worker from a small process: a child of this one would begin
    # with this one's peak memory.
    gauge = ["/usr/bin/time", "-f", "%M", "-o", str(folder / "peak")]
    gauge = gauge if sys.platform == "linux" and os.path.exists(gauge[0]) else []
    environment = os.environ | {"JAXGAM_CACHE_DIR": str(folder / "cache")}
    if contender != "jaxgam" and job["task"] in SMALL_FITS:
        environment["OPENBLAS_NUM_THREADS"] = "1"
    done = subprocess.run(
        [*gauge, *command, json.dumps(job)], capture_output=True, text=True, env=environment
    )
    if done.returncode:
        last = (done.stderr.strip().splitlines() or ["no message"])[-1]
        reason = "not installed" if done.returncode == MISSING else f"it failed: {last}"
        print(f"  {contender}: skipped, {reason}")
        return None
    seconds = json.loads(done.stdout.strip().splitlines()[-1])
    errors = [
        error(name, np.fromfile(folder / f"estimate{i}.bin"), np.fromfile(folder / f"truth{i}.bin"))
        for i in range(len(seconds))
    ]
    peak = int((folder / "peak").read_text()) / 1024 if gauge else float("nan")
    return Timing(contender, seconds[0], statistics.median(seconds[1:] or seconds), peak, errors)


def run(name: str, arguments: argparse.Namespace, known: dict[Any, Timing]) -> list[Timing]:
    """Every contender's timing on one workload; ``known`` has the peers' so far."""
    workload, timings = WORKLOADS[name], []
    print(name, flush=True)
    with tempfile.TemporaryDirectory() as folder:
        shapes = []
        for seed in range(RUNS):
            data = workload.make(seed, arguments.data)
            for key, values in data.items():
                np.ascontiguousarray(values).tofile(Path(folder, f"{key}{seed}.bin"))
            shapes.append({key: values.shape for key, values in data.items() if key != "truth"})
        job = {"folder": folder, "shapes": shapes, "runs": RUNS}
        job |= {"task": workload.task, "df": workload.df, "default_k": workload.default_k}
        for contender in ("jaxgam", *workload.peers):
            if arguments.only and contender not in arguments.only:
                continue
            python = arguments.pygam_python if contender == "pygam" else sys.executable
            key = contender, workload.task, workload.make
            tries = (
                measure(name, contender, {**job, "threads": threads}, python)
                for threads in ((1, os.cpu_count()) if contender == "bam" else (1,))
            )
            best = known.get(key) or min(
                filter(None, tries), key=lambda one: one.warm, default=None
            )
            if best:
                timings.append(best)
                if contender == "jaxgam":
                    later = measure(name, contender, {**job, "runs": 1}, python)
                    best.later = later and later.first
                else:
                    known[key] = best
                print(
                    f"  {contender:7} first {best.first:8.3f} s  "
                    f"later {best.later or best.first:8.3f} s  warm {best.warm:8.3f} s  "
                    f"{best.megabytes:6.0f} MB  error {np.mean(best.errors):.4f}",
                    flush=True,
                )
    return timings


def ratios(timings: list[Timing]) -> dict | None:
    """jaxgam against the fastest peer; the errors are compared on the same data sets."""
    if len(timings) < 2 or timings[0].contender != "jaxgam":
        return None
    ours, peer = timings[0], min(timings[1:], key=lambda timing: timing.warm)
    return {
        "peer": peer.contender,
        "warm": peer.warm / ours.warm,
        "first": min(timing.first for timing in timings[1:]) / ours.first,
        "later": min(timing.first for timing in timings[1:]) / (ours.later or ours.first),
        "error": sum(ours.errors[: len(peer.errors)]) / sum(peer.errors),
    }


def chart(speedups: dict[str, dict], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 1.2 + 0.5 * len(speedups)), layout="constrained")
    ax, rows = figure.subplots(), np.arange(len(speedups))
    labels = {"warm": "warm", "later": "later process", "first": "first on a machine"}
    for shift, (key, label) in zip((-0.28, 0, 0.28), labels.items(), strict=True):
        values = np.array([one[key] for one in speedups.values()])
        bars = ax.barh(rows + shift, values - 1, 0.27, left=1, label=label)
        ax.bar_label(bars, [f"{value:.3g}" for value in values], padding=2, fontsize=8)
    ax.set_yticks(rows, [f"{name} ({one['peer']})" for name, one in speedups.items()])
    ax.set(xscale="log", xlabel="times faster than the fastest peer")
    ax.axvline(1, color="black", linewidth=0.8)
    ax.margins(x=0.12)
    ax.invert_yaxis()
    ax.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"default: all of {', '.join(WORKLOADS)}")
    parser.add_argument("--data", type=Path, help="the folder that holds Spam.txt")
    parser.add_argument("--only", nargs="+", help="run only these contenders")
    parser.add_argument("--pygam-python", default=sys.executable, help="a Python that has pyGAM")
    parser.add_argument("--out", type=Path, default=Path("out"))
    arguments = parser.parse_args()
    if unknown := set(arguments.workloads) - set(WORKLOADS):
        parser.error(f"unknown workloads: {', '.join(sorted(unknown))}")
    results, speedups, known = {}, {}, {}
    for name in arguments.workloads or WORKLOADS:
        if name == "spam" and arguments.data is None:
            print("spam: skipped, it needs --data")
            continue
        timings = run(name, arguments, known)
        results[name] = [asdict(timing) for timing in timings]
        if ratio := ratios(timings):
            speedups[name] = ratio
            print(
                "  against {peer}: warm {warm:.3g}x, later process {later:.3g}x, "
                "first on a machine {first:.3g}x, "
                "error ratio {error:.3f}".format(**ratio)
            )
    arguments.out.mkdir(parents=True, exist_ok=True)
    report = {"timings": results, "ratios": speedups}
    (arguments.out / "benchmark.json").write_text(json.dumps(report, indent=1))
    if speedups:
        chart(speedups, arguments.out / "benchmark.png")


if __name__ == "__main__":
    main()
