"""Recognising the user's functions, which a file cannot hold, by their values at fixed points.

The points are made up, so the values tell nothing of the data.
"""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxgam.bases.ranked import CustomBasis
from jaxgam.families.base import Family
from jaxgam.families.functions import Captured
from jaxgam.families.links import CapturedLink
from jaxgam.families.resistant import Robust, base_of
from jaxgam.formula.study import Study
from jaxgam.runtime.devices import double_precision
from jaxgam.runtime.programs import quick_jit

Probes = dict[str, np.ndarray]  # each function's values, by its role or its term's label

# These three are part of the file format. The numbers suit counts, proportions and measurements.
POINTS = 64
RESPONSES = np.array([0, 1, 2, 0.25, 1, 5, 0, -0.6, 0.8, 3, 14, 70, 400])
PREDICTORS = np.array([0.3, -0.8, 1.4, 0.05, 2.6, -0.2, 0.7, -2.1, 4.5, 1.1, 0.5])
TOLERANCE = 1e-4


def of(study: Study) -> Probes:
    """The values of the user's functions in a study's family, and of the user's smoothers."""
    probes, params = {}, base_of(study.family).params
    with double_precision():
        for role, function in _family_functions(study.family).items():
            *response, predictor = function.shapes
            arguments = [np.resize(RESPONSES, (POINTS, *shape)) for shape in response]
            arguments.append(np.resize(PREDICTORS, (POINTS, *predictor)))
            # A parameter often starts at 0, where it might have no effect.
            moved = {name: np.asarray(start) + 0.1 for name, start in params.items()}
            probes[role] = np.asarray(_at_points(function, arguments, moved), float)
        for term in study.model.terms:
            if isinstance(basis := term.basis, CustomBasis) and not basis.apply.failure:
                x, counts = basis.axes[0], basis.counts
                arguments = [x[None], np.resize(PREDICTORS, (1, len(x))), counts[None]]
                smooth = np.asarray(_at_points(basis.apply, arguments, {}), float)[0]
                probes[term.label] = smooth[:: 1 + len(x) // POINTS]
    return probes


def require_same(saved: Probes, study: Study) -> None:
    """Raise unless the functions that were passed to `load` give the values that were saved."""
    labels, current = [term.label for term in study.model.terms], of(study)
    for name, values in saved.items():
        if name in current and _agree(values, current[name]):
            continue
        if name in labels:
            raise ValueError(
                f"The smoother of {name} is not the one that the model was fitted with. Pass "
                "that one in context=, with the values that it read then."
            )
        raise ValueError(
            f"That family is not the one that the model was fitted with: its {name} gives other "
            "values. Pass the family as it was fitted, with the values that it read then."
        )


def of_fullest_study(objects: Iterable[Any]) -> tuple[int, Probes] | None:
    """The position of the study that has the most of the user's functions, and their values."""
    studies = {j: part for j, part in enumerate(objects) if isinstance(part, Study)}
    counts = {j: _count_functions(study) for j, study in studies.items()}
    position = max(counts, key=counts.__getitem__)
    return (position, of(studies[position])) if counts[position] else None


def _count_functions(study: Study) -> int:
    smoothers = sum(isinstance(term.basis, CustomBasis) for term in study.model.terms)
    return smoothers + len(_family_functions(study.family))


def _family_functions(family: Family) -> dict[str, Captured]:
    """By role, those that decide a result. A sampler's draws may change with JAX's version."""
    base = base_of(family)
    functions = {role: getattr(base, f"_{role}") for role in ("loglik", "mean", "cdf")}
    if isinstance(link := getattr(base, "link", None), CapturedLink):
        parts = ("inverse", "log_mean", "log_complement")
        functions |= {f"link.{part}": getattr(link, part) for part in parts}
    if isinstance(family, Robust):
        functions["rho"] = family.rho
    return {
        role: function
        for role, function in functions.items()
        if isinstance(function, Captured)
        and not function.failure
        and hasattr(function.result_types, "shape")
    }


@quick_jit
def _at_points(function: Captured, arguments: list[Any], params: dict[str, Any]) -> Any:
    return jax.vmap(lambda *point: function(*point, **params))(*arguments)


def _agree(saved: np.ndarray, current: np.ndarray) -> bool:
    """Two ways to write one function may differ outside its domain, and so may machines."""
    if saved.shape != current.shape:
        return False
    finite = np.isfinite(saved) & np.isfinite(current)
    if not finite.any():
        return not np.isfinite(saved).any()
    slack = TOLERANCE * np.median(np.abs(saved[finite]))
    return np.allclose(current[finite], saved[finite], TOLERANCE, slack)
