"""The model that is left when its one large term is eliminated."""

from dataclasses import replace

import numpy as np

from jaxgam.bases.banded import BandedBasis
from jaxgam.formula.model import Model


def without_large(model: Model, index: int) -> tuple[Model, slice]:
    """The model with only the lines of that term, and the positions that it has lost."""
    term, span = model.terms[index], model.spans[index]
    lost = slice(span.start + term.basis.n_lines, span.stop)

    def moved(positions: np.ndarray) -> np.ndarray:
        return positions - (positions >= lost.start) * (lost.stop - lost.start)

    lines = (
        [replace(term, basis=term.basis.line, lam=())]
        if isinstance(term.basis, BandedBasis)
        else []
    )
    terms = (*model.terms[:index], *lines, *model.terms[index + 1 :])
    aliasing = tuple(
        replace(part, kept=moved(part.kept), aliased=moved(part.aliased)) for part in model.aliasing
    )
    return Model(terms, aliasing), lost
