"""How a study is to be fitted: with which solver, and in how many stages."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxgam.bases.banded import BandedBasis
from jaxgam.errors import MAX_KNOTS, check_choice, check_count, check_size
from jaxgam.estimation.layout import fastest_solver
from jaxgam.fitting.local_scoring import MAX_ITER
from jaxgam.fitting.state import Settings
from jaxgam.formula.model import Model
from jaxgam.formula.study import Study

JOINT_SIZE = 1200  # the most coefficients for which all the lams are chosen together
BESIDE_LARGE = 2500  # the same, beside a term that is eliminated
DIRECT_LIMIT = 10_000
_MGCV_METHODS = {"REML": "reml", "fREML": "reml", "GCV.Cp": "gcv"}
_NEAREST_METHODS = {"ML": "reml", "P-ML": "reml", "P-REML": "reml", "GACV.Cp": "gcv", "NCV": "ocv"}


@dataclass(frozen=True)
class Options:
    """The arguments of `gam` that say how to fit."""

    method: str = "reml"
    solver: str = "auto"
    max_iter: int = MAX_ITER
    dtype: str = "float64"

    def __post_init__(self) -> None:
        if isinstance(self.method, str) and self.method in _NEAREST_METHODS:
            nearest = _NEAREST_METHODS[self.method]
            raise ValueError(
                f"mgcv's method {self.method!r} is not offered. The nearest is {nearest!r}."
            )
        object.__setattr__(self, "method", _MGCV_METHODS.get(str(self.method), self.method))
        check_choice(self.method, ("reml", "gcv", "ubre", "ocv", "local-gcv"), "method")
        check_choice(self.solver, ("auto", "backfit", "direct"), "solver")
        check_choice(self.dtype, ("float64", "float32"), "dtype")
        check_count(self.max_iter, "max_iter")


class Stage(NamedTuple):
    """One run of the loop. Each stage keeps the smoothness that the one before it chose."""

    model: Model
    solver: str
    settings: Settings
    large: int | None = None  # the term that the direct solver eliminates


def eliminated(study: Study, options: Options) -> int | None:
    """The study's large term, unless another criterion than REML is to choose some lam."""
    return study.large if options.method == "reml" or not study.model.chosen.any() else None


def plan(study: Study, options: Options) -> list[Stage]:
    """The stages of a fit. The solver asked for never changes how smoothness is chosen."""
    model, family, large = study.model, study.family, eliminated(study, options)
    if options.solver == "direct":
        check_size(
            model.dense_size(large),
            DIRECT_LIMIT,
            "Coefficients for solver='direct'",
            "Use 'backfit'.",
        )
    if options.method == "ocv" and (model.n_predictors > 1 or not family.rowwise):
        raise ValueError(
            "method='ocv' needs one predictor and independent rows. Use 'reml' or 'gcv'."
        )
    if options.method == "ubre" and family.has_scale:
        raise ValueError(f"UBRE needs a known scale, which {family.name} lacks. Use method='gcv'.")

    if family.serial:
        return [_serial_stage(study, options)]

    # Where the weights define the estimate, and not just the way to it, they are R's.
    local = [not term.basis.penalized for term in model.terms]
    weights_matter = options.method == "local-gcv" or np.any(model.targets > 0) or any(local)
    expected = family.information == "expected" or (
        family.information is None and family.has_expected and bool(weights_matter)
    )
    fixed = Settings(None, expected)
    method = {"ubre": "gcv", "local-gcv": "gcv"}.get(options.method, options.method)
    choosing = replace(fixed, method=method)
    is_open = model.chosen
    adjusts = bool(family.params) and method == "reml" and is_open.size > 0
    solver = fastest_solver(model, large) if options.solver == "auto" else options.solver
    if not (is_open.any() or adjusts):
        return [Stage(model, solver, fixed, large)]

    is_width = np.repeat(local, [len(term.lam) for term in model.terms])
    only_widths = not (np.any(is_open & ~is_width) or adjusts)
    joint = model if only_widths else study.with_stand_ins(JOINT_SIZE, large)
    too_large = joint.dense_size(large) > (JOINT_SIZE if large is None else BESIDE_LARGE)
    if options.method == "local-gcv" or only_widths or too_large:
        stages = [Stage(model, "backfit", choosing)]
    else:
        stages = [Stage(joint, "direct", choosing, large)]
    held = replace(fixed, hold_params=adjusts and stages[0].solver == "direct")
    if stages[0].model is not model:
        last = replace(held, method="gcv") if np.any(is_open & is_width) else held
        stages.append(Stage(model, "backfit", last))
    elif options.solver not in ("auto", stages[0].solver):
        stages.append(Stage(model, options.solver, held, large))
    return stages


def _serial_stage(study: Study, options: Options) -> Stage:
    """Backfitting takes one weight for each row, so correlated rows need the direct solver."""
    model, large = study.model, eliminated(study, options)
    for term in model.terms:
        if not term.basis.direct:
            raise ValueError(
                f"{term.label} cannot be fitted beside ar1(). Use a spline without a shape, on "
                f"at most {MAX_KNOTS:,} knots."
            )
    if options.solver == "backfit" or options.method == "local-gcv":
        raise ValueError("ar1() cannot be backfitted. Leave solver= and method= at their defaults.")
    remedy = (
        "Use fewer. With REML, one re() or fs() may be of any size if each series is in one level."
    )
    check_size(model.dense_size(large), BESIDE_LARGE, "Coefficients beside ar1()", remedy)
    chooses = model.chosen.any() or (study.family.params and options.method == "reml")
    return Stage(model, "direct", Settings(options.method if chooses else None), large)


def inexact_choice(study: Study, options: Options) -> str | None:
    """A note, if the model is too large for its lams to be chosen exactly."""
    if options.method == "local-gcv" or study.model.size <= JOINT_SIZE:
        return None
    penalized = any(term.basis.penalized and np.isnan(term.lam).any() for term in study.model.terms)
    model, solver, settings, _ = plan(study, options)[0]
    for term, other in zip(study.model.terms, model.terms, strict=True):
        if isinstance(term.basis, BandedBasis) and other is not term and model.chosen.any():
            return (
                f"The model is too large for exact {options.method.upper()}: while smoothness was "
                f"chosen, {term.label} had only {other.basis.size} of its knots."
            )
    if not (penalized and solver == "backfit" and settings.method):
        return None
    return (
        f"The model is too large for exact {options.method.upper()}, so each term's lam was chosen "
        "with the others held still, and nested variances may be far off. Exact REML can take one "
        f"large term beside {BESIDE_LARGE:,} other coefficients, but not with a partial likelihood."
    )
