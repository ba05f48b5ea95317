"""The model that a covariance is of: one with a small penalized basis for every term."""

from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np

from jaxgam.bases.base import Basis
from jaxgam.bases.nodes import Reduced
from jaxgam.bases.shaped import ShapedBasis
from jaxgam.estimation.solution import Solution, final_smoother, own_df
from jaxgam.formula.model import Model
from jaxgam.formula.study import Study
from jaxgam.inference import stand_ins
from jaxgam.runtime.devices import double_precision
from jaxgam.runtime.programs import quick_jit

STAND_IN_SIZE = 1200  # coefficients in all, once each term without a basis is given one

_leading_modes = quick_jit(stand_ins.leading_modes)


def local_terms(model: Model) -> list[int]:
    """The positions of the smoothers that have no penalty."""
    return [j for j, term in enumerate(model.terms) if not term.basis.penalized]


def rank_of(study: Study, solution: Solution, index: int, margin: float = 0) -> int:
    """How many modes stand for one of those, if it had ``margin`` more df."""
    spare = own_df(study, solution, index) + 1 - study.model.terms[index].basis.n_lines
    return int(stand_ins.rank_for(max(0, spare + margin)))


def on_modes(basis: Basis, columns: np.ndarray, penalty: np.ndarray) -> Reduced:
    """A basis's lines, and these combinations of its columns."""
    transform = np.hstack([np.eye(basis.size, basis.n_lines), columns[: basis.size]])
    penalty = np.append(np.zeros(basis.n_lines), penalty)
    return Reduced(basis, transform, penalty[None], np.ones(1), basis.n_lines)


def equivalent(study: Study, solution: Solution, index: int) -> Reduced:
    """The basis for one smoother, whose penalty is right at ``lam = 1``."""
    smoother, weights, *rest = final_smoother(study, solution, index)
    probes = stand_ins.probes_for(smoother.size, rank_of(study, solution, index))
    with double_precision():
        modes = jax.device_get(_leading_modes(smoother, weights, *rest, probes))
    columns, penalty = map(np.asarray, stand_ins.penalized_modes(modes, np.abs(weights).sum()))
    kept = columns.any(axis=0)
    return on_modes(study.model.terms[index].basis, columns[:, kept], penalty[kept])


def penalized_model(
    study: Study, equivalents: Mapping[int, Reduced], large: int | None = None
) -> Model:
    """With these bases for its `local_terms`. If it needs no stand-in, it is the study's own."""
    terms = list(study.model.terms)
    for j, basis in equivalents.items():
        terms[j] = replace(terms[j], basis=basis, lam=(1.0,), df=np.nan)
    return study.with_terms(terms).with_stand_ins(STAND_IN_SIZE, large)


def penalized_lam(exact: Model, lam: np.ndarray) -> np.ndarray:
    """The lam of `penalized_model`; it may have leading axes."""
    one = np.ones((*lam.shape[:-1], 1))
    each = zip(exact.terms, exact.slots, strict=True)
    return np.concatenate([lam[..., at] if term.basis.penalized else one for term, at in each], -1)


def constraints(exact: Model, model: Model) -> np.ndarray:
    """The shapes' rows, on the coefficients of ``exact`` or of its `penalized_model`."""
    rows = [np.zeros((0, model.size))]
    for term, span in zip(exact.terms, model.spans, strict=True):
        if isinstance(term.basis, ShapedBasis):
            rows.append(
                np.pad(term.basis.constraints, ((0, 0), (span.start, model.size - span.stop)))
            )
    return np.vstack(rows)
