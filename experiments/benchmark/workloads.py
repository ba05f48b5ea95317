"""The benchmark's data, and the peers that run each workload."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from experiments import datasets, simulate

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Workload:
    """``make(seed, folder)`` gives ``x``, ``y``, the ``truth`` and sometimes ``new`` rows.

    ``task`` names what each contender does with them.
    """

    task: str
    make: Callable[[int, Path], Arrays]
    peers: tuple[str, ...]
    df: int = 0
    default_k: bool = False  # for us alone, so the peers' times are those without it


def _additive(n: int, terms: int, seed: int, folder: Path, family: str = "binomial") -> Arrays:
    data, effects = simulate.additive(n, terms, seed, family)
    y = data.pop("y")
    return {"x": np.stack(list(data.values())), "y": y, "truth": effects.sum(axis=0)}


def _spam(seed: int, folder: Path) -> Arrays:
    data = datasets.spam(folder).sample(frac=1, random_state=seed)
    x = np.log(data.drop(columns=["test", "spam"]).to_numpy().T + 0.1)
    y, test = data["spam"].to_numpy(float), data["test"].to_numpy(bool)
    return {"x": x[:, ~test], "y": y[~test], "new": x[:, test], "truth": y[test]}


def _many(seed: int, folder: Path) -> Arrays:
    x, y, eta = simulate.counts(5000, seed)
    return {"x": x[None], "y": y, "truth": eta}


def _groups(seed: int, folder: Path) -> Arrays:
    data, mean = simulate.groups(3000, seed)
    return {"x": np.stack([data["x"], data["group"]]), "y": data["y"], "truth": mean}


def _spline(seed: int, folder: Path) -> Arrays:
    rng = np.random.default_rng(seed)
    x = rng.random(100_000)
    truth = np.sin(6 * x)
    return {"x": x[None], "y": truth + 0.3 * rng.standard_normal(x.size), "truth": truth}


def _predict(seed: int, folder: Path) -> Arrays:
    data = _additive(1_100_000, 8, seed, folder)
    x, n = data["x"], 100_000
    return {"x": x[:, :n], "y": data["y"][:n], "new": x[:, n:], "truth": data["truth"][n:]}


def _model(task: str, seed: int, folder: Path) -> Arrays:
    data, truth = simulate.model(task, 20_000, seed)
    y = np.stack([data.pop(name) for name in ("y", "event") if name in data]).squeeze()
    return {"x": np.stack(list(data.values())), "y": y, "truth": truth}


def error(name: str, estimate: np.ndarray, truth: np.ndarray) -> float:
    """Root mean square error of the predictor; for spam, the test error rate."""
    if name == "spam":
        return float(np.mean((estimate > 0) != truth))
    return simulate.error(name, estimate, truth)


WORKLOADS = {
    "spam": Workload("fixed", _spam, ("gam",), df=4),
    "fixed": Workload("fixed", partial(_additive, 100_000, 8), ("gam",), df=8),
    "small": Workload("auto", partial(_additive, 2_000, 4), ("bam", "mgcv", "gamrs", "pygam")),
    "medium": Workload("auto", partial(_additive, 100_000, 8), ("bam", "gamrs", "pygam")),
    "large": Workload("auto", partial(_additive, 1_000_000, 8), ("bam", "gamrs")),
    "bootstrap": Workload("bootstrap", partial(_additive, 2_000, 4), ("mgcv", "gam")),
    "many": Workload("many", _many, ("mgcv", "gamrs")),
    "many_default_k": Workload("many", _many, ("mgcv",), default_k=True),
    "groups": Workload("groups", _groups, ("mgcv",)),
    "spline": Workload("spline", _spline, ("stats", "scipy")),
    "predict": Workload("predict", _predict, ("bam",)),
    "loess": Workload("loess", partial(_additive, 100_000, 4), ("gam",)),
    **{task: Workload(task, partial(_model, task), ("mgcv",)) for task in simulate.MODELS},
}
