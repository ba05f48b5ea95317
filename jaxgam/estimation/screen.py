"""Picking out the members of a batch to whose knots `knots.review` could object."""

import numpy as np

from jaxgam.bases.banded import BandedBasis
from jaxgam.bases.piecewise import PiecewiseBasis
from jaxgam.estimation import knots
from jaxgam.formula.model import Model
from jaxgam.formula.smooths import FEW_KNOTS

MARGIN = 0.99  # the review works from its own sums, which differ a little
EDF_MARGIN = 0.8  # and from a term's own df, of which the other terms take some


def probed(model: Model) -> list[int]:
    """The positions of the terms that a review looks at."""
    return [j for j, _ in (*knots.splines(model), *knots.surfaces(model))]


def has_full_bands(model: Model, edf: dict[str, np.ndarray]) -> np.ndarray | bool:
    """For each member, whether a spline on many knots may be using nearly all of them."""
    banded = (term for term in model.terms if isinstance(term.basis, BandedBasis))
    full = [edf[term.label] > EDF_MARGIN * knots.LIMITING * term.basis.size for term in banded]
    return np.any(full, axis=0)


def in_doubt(model: Model, found: np.ndarray) -> np.ndarray:
    """For each member, from its `Figures.probed`."""
    doubtful = np.zeros(len(found), bool)
    for column, j in enumerate(probed(model)):
        term, (taken, coarse, fine) = model.terms[j], found[:, column].T
        df = (term.basis.size - 1 - taken) / MARGIN
        if not isinstance(term.basis, PiecewiseBasis):
            doubtful |= df > knots.ROUGH_MARGIN * knots.FULL_SURFACE * term.basis.size
        elif not np.isnan(term.lam[0]):
            doubtful |= df > knots.ROUGH_MARGIN * knots.crowded_df(term)
        else:
            doubtful |= knots.was_shrunk(term) | (np.maximum(coarse, fine) > MARGIN * knots.PATTERN)
            doubtful |= (df > knots.crowded_df(term)) | (term.growable & (df > FEW_KNOTS))
    return doubtful
