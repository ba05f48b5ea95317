"""What every batch of fits of one model offers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxgam.arguments import ColumnLike, TableLike
from jaxgam.errors import MAX_CELLS, check_choice, check_size
from jaxgam.estimation import distribution
from jaxgam.estimation.members import usable
from jaxgam.families.base import Family
from jaxgam.fitting.batch import Members
from jaxgam.fitting.state import Status, solved
from jaxgam.formula.frames import Frame, as_factor
from jaxgam.formula.study import Study
from jaxgam.results.analysis import Analysis
from jaxgam.runtime.devices import double_precision
from jaxgam.storage.files import Saved

BLOCK_CELLS = 4_000_000  # rows × members whose predictions are worked on at once
AsFit = Callable[[Analysis], Any]  # the class `Fit`, which is built on batches


def grouping(study: Study, value: ColumnLike, name: str) -> np.ndarray:
    """A grouping of the fitted rows, from a column's name or an array."""
    frame = Frame(study.labels)
    if isinstance(value, str) and value not in frame:
        raise ValueError(
            f"{name}={value!r} is not a column that the fit kept: it keeps the formula's "
            "variables, and other columns of labels or whole numbers. Pass an array instead."
        )
    frame.rows = len(study.complete)
    codes = as_factor(frame.argument(value, name)).values[study.complete][study.live]
    if np.isnan(codes).any():
        raise ValueError(f"{name} has missing values.")
    return np.unique(codes, return_inverse=True)[1]


def reported(family: Family, theta: np.ndarray) -> dict[str, np.ndarray]:
    """Some members' family parameters, on the scale that people quote, from a row for each."""
    with double_precision():
        params = jax.vmap(lambda flat: family.report(family.unflatten(flat)))(theta)
    return {name: np.array(values) for name, values in params.items()}


@dataclass(frozen=True, eq=False, repr=False)
class Batch(Saved):
    """Fits of one model. Arrays have an entry for each; predictions have them last."""

    _study: Study
    _members: Members
    _as_fit: AsFit

    def __len__(self) -> int:
        return len(self.status)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self)} fits, {self.converged.sum()} converged>"

    @property
    def status(self) -> np.ndarray:
        """Each member's `Status`, as an integer."""
        return np.where(self.converged, Status.CONVERGED.value, self._members.status)

    @property
    def converged(self) -> np.ndarray:
        """Whether each member converged."""
        return solved(self._members.status)

    @property
    def _usable(self) -> np.ndarray:
        return usable(self._members.status)

    @property
    def deviance(self) -> np.ndarray:
        """Each member's deviance."""
        return self._members.deviance.copy()

    @property
    def lam(self) -> dict[str, np.ndarray]:
        """Each smooth's lam in each member; a term with several has a column for each."""
        slots = self._study.model.curve_slots
        lam = {label: self._members.lam[:, slot].copy() for label, slot in slots.items()}
        return {label: one[:, 0] if one.shape[1] == 1 else one for label, one in lam.items()}

    @property
    def params(self) -> dict[str, np.ndarray]:
        """The family's parameters in each member."""
        return reported(self._study.family, self._members.theta)

    def predict(
        self, new: TableLike, type: str = "response", *, offset: ColumnLike | None = None
    ) -> np.ndarray:
        """Each member's prediction for each row, of shape (rows, members); NaN if it failed."""
        check_choice(type, ("response", "link"), "type")
        table, missing = self._study.encode(new, offset)
        check_size(len(missing) * len(self), MAX_CELLS, "Rows × members", "Predict fewer rows.")
        eta = (
            self._study.model.evaluate(table, self._members.coef.T)
            + self._study.offset(table)[..., None]
        )
        values = distribution.on_scale(self._study.family, self._members.theta, eta, type)
        values[missing], values[..., ~self._usable] = np.nan, np.nan
        return values
