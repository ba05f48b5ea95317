"""Run each kind of batch under the accelerator's plan, on a CPU, and look at its programs.

It prints how far the answers are from those of the CPU's plan, the memory that the compiler plans,
and what the programs hold once lowered for CUDA. It says nothing of a GPU's speed.
"""

import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import jaxgam as jg
from experiments import simulate
from jaxgam.runtime import programs


class Seen(NamedTuple):
    """One program of a batch."""

    members: int
    gigabytes: float
    cuda: str  # its text

    @property
    def contended_sums(self) -> int:
        """Scatters that add hundreds of floats or more into fewer than half as many cells."""
        shapes = r"tensor<([\dx]+)xf\d+>, tensor<[^>]*>, tensor<([\dx]+)xf\d+>"
        found = re.findall(rf'"stablehlo.scatter".*?\}}\) : \({shapes}\)', self.cuda, re.DOTALL)
        sizes = [[np.prod(list(map(int, one.split("x")))) for one in pair] for pair in found]
        return sum(added >= 256 and added > 2 * cells for cells, added in sizes)

    @property
    def rounded_products(self) -> int:
        """Float32 products that an accelerator may take at a lower precision."""
        products = re.findall(r"stablehlo.dot_general.*xf32>", self.cuda)
        return sum("HIGHEST" not in line for line in products)


@contextmanager
def accelerator_plan() -> Iterator[list[Seen]]:
    """Follow that plan, and list the batches' programs that are run."""
    seen: dict[Any, Seen] = {}
    call = programs.Program.__call__

    def watched(program: programs.Program, *arguments: Any) -> Any:
        signature, leaves = program._signature(arguments)
        if signature and program.static == "task" and signature not in seen:
            text = programs._lower(signature, leaves, ("cuda",)).as_text()
            seen[signature] = Seen(len(arguments[2]), program.memory(*arguments) / 1e9, text)
            found.append(seen[signature])
        return call(program, *arguments)

    found: list[Seen] = []
    plan = mock.patch.dict(os.environ, JAXGAM_PLAN="accelerator")
    with plan, mock.patch.object(programs.Program, "__call__", watched):
        yield found


def batches() -> dict[str, Callable[[], np.ndarray]]:
    """At the benchmark's sizes, where it has the kind. Each gives predictors or p-values."""
    data, (x, counts, _) = simulate.additive(2000, 4, 0)[0], simulate.counts(5000, 0)
    fit, stores = jg.gam(simulate.smooths(4), data, family="binomial"), simulate.groups(3000, 0)[0]
    rough = simulate.additive(1000, 2, 0, "gaussian")[0]
    local, grid = jg.gam("y ~ lo(x0) + lo(x1)", rough), {"s(x0)": np.logspace(-3, 3, 200)}

    def many(formula: str, table: Any, **options: Any) -> np.ndarray:
        found = jg.gam_many(formula, table, **options)
        bands = found.effect(next(iter(found.edf)), [0.5])
        return np.concatenate([*found.p_values.values(), *bands.upper])

    def of_others(formula: str, members: int = 5000) -> np.ndarray:
        table = {"x": x, "row": np.arange(1000), "g": np.arange(1000) % 300}
        return many(formula, table, responses=np.log1p(counts[:members].T))

    def of_counts(formula: str) -> np.ndarray:
        return many(formula, {"x": x}, responses=counts.T, family="negative_binomial")

    return {
        "bootstrap": lambda: fit.bootstrap(1000, seed=0).effect("s(x0)").upper,
        "reselect": lambda: fit.bootstrap(1000, seed=0, reselect=True).effect("s(x0)").upper,
        "loess": lambda: local.bootstrap(100, seed=0).effect("lo(x0)").upper,
        "responses": lambda: of_counts("~ s(x, k=10)"),
        "default_k": lambda: of_counts("~ s(x)"),
        "groups": lambda: many("y ~ s(x)", stores, by="group"),
        "large_term": lambda: of_others("~ s(x, k=10) + re(g)"),
        "many_knots": lambda: of_others("~ s(x, k=300)", 1000),
        "serial": lambda: of_others("~ s(x, k=10) + ar1(row)"),
        "local_smoother": lambda: of_others("~ lo(x)", 200),
        "shape": lambda: of_others("~ s(x, k=10, shape='increasing')", 1000),
        "exact_spline": lambda: of_others("~ s(x, k='all')", 200),
        "path": lambda: fit.path(grid).gcv,
        "cross_validation": lambda: fit.cross_validate(10, lam=grid).mean,
        "local_likelihood": lambda: jg.local_likelihood("y ~ x0", data, family="binomial").fitted,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", jg.FitWarning)
    for name, run in batches().items():
        if sys.argv[1:] and name not in sys.argv[1:]:
            continue
        expected = run()
        with accelerator_plan() as seen:
            difference = np.max(np.abs(run() - expected))
        print(
            f"{name}: differs by {difference:.0e}; chunks of {[one.members for one in seen]}; "
            f"at most {max(one.gigabytes for one in seen):.2f} GB; "
            f"{sum(one.contended_sums for one in seen)} contended sums, "
            f"{sum(one.rounded_products for one in seen)} rounded products",
            flush=True,
        )
