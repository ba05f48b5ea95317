"""Starting the loop from another fit: the stage before, or the same terms on other knots."""

from typing import NamedTuple

import numpy as np

from jaxgam.bases.piecewise import PiecewiseBasis
from jaxgam.estimation.layout import Layout, padded_inputs
from jaxgam.estimation.solution import Solution
from jaxgam.fitting.batch import Members
from jaxgam.fitting.inputs import Inputs, Start
from jaxgam.fitting.state import Status
from jaxgam.formula.model import Model
from jaxgam.formula.study import Study


class Earlier(NamedTuple):
    """A fit of the same terms on other knots."""

    model: Model
    solution: Solution
    room: Model  # the largest so far, whose program is compiled


def carried_lam(before: Model, lam: np.ndarray, after: Model) -> np.ndarray:
    """The lam that a stage takes from the one before; lam may have leading axes."""
    carried = np.tile(after.lam, (*lam.shape[:-1], 1))
    for term, old, new in zip(after.terms, before.slots, after.slots, strict=True):
        if np.isnan(term.df) and (term.basis.penalized or before is after):
            carried[..., new] = lam[..., old]
    return carried


def on_other_knots(layout: Layout, earlier: Earlier) -> Start | None:
    """The earlier curves on the new knots; None if that fit is no good guide."""
    model, solution, _ = earlier
    if solution.status != Status.CONVERGED:
        return None
    new, lam = layout.model, layout.model.lam
    coef = np.zeros(new.size)
    for j, (term, old) in enumerate(zip(new.terms, model.terms, strict=True)):
        own = solution.coef[model.spans[j]]
        if term.basis is old.basis:
            lam[new.slots[j]] = solution.lam[model.slots[j]]
        else:  # its lam starts afresh: one that gave a line would not find a finer wave
            assert isinstance(term.basis, PiecewiseBasis)
            own = term.basis.through(old.basis.evaluate([term.basis.knots], own))
        coef[new.spans[j]] = own
    return Start(layout.to_design(new.canonical(coef)), solution.theta, layout.lam(lam))


def continuing(study: Study, layout: Layout, model: Model, solution: Solution | Members) -> Inputs:
    """The inputs that start from the solution of another stage's model."""
    coef = solution.coef
    if model is not layout.model:  # only the terms that had no stand-in mean the same in both
        coef = np.zeros(layout.model.size)
        for (term, span), (before, old) in zip(layout.model, model, strict=True):
            coef[span] = solution.coef[old] if term.basis is before.basis else 0
    lam = carried_lam(model, solution.lam, layout.model)
    start = Start(layout.to_design(coef), solution.theta, layout.lam(lam))
    inputs = padded_inputs(study, layout, lam, start)
    return inputs._replace(separated=np.asarray(solution.status == Status.SEPARATED))
