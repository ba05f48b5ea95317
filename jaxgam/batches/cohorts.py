"""Members of `gam_many` that share a model, or all of one but its knots."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxgam.bases.base import blocks
from jaxgam.batches.batch import BLOCK_CELLS
from jaxgam.batches.kin import Kin
from jaxgam.batches.responses import Responses
from jaxgam.estimation import questions
from jaxgam.estimation.functionals import Functionals
from jaxgam.estimation.plans import Options
from jaxgam.estimation.solution import Solution, solution_at
from jaxgam.fitting.batch import Members
from jaxgam.formula.study import Study
from jaxgam.results.analysis import Analysis
from jaxgam.runtime import sizes
from jaxgam.storage.schema import stored


@stored("cohort")
@dataclass(frozen=True, eq=False)
class Cohort:
    """It is of responses on one design, of `Kin`, or of one group."""

    study: Study
    positions: np.ndarray  # in the batch
    responses: Responses | None = None
    kin: Kin | None = None
    estimates: Members | None = None  # once it is fitted

    @classmethod
    def of(cls, fit: Analysis, position: int) -> "Cohort":
        """That of a member which was fitted on its own."""
        parts = (np.array([getattr(fit.solution, name)]) for name in Members._fields)
        return cls(fit.study, np.array([position]), estimates=Members(*parts))

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def members(self) -> Members:
        assert self.estimates is not None
        return self.estimates

    @property
    def compiles(self) -> bool:
        """Whether the members, by themselves, repay a program that reports on them."""
        study = self.study
        small = (term for j, term in enumerate(study.model.terms) if j != study.large)
        fewest = sizes.fewest_together(not all(term.basis.direct for term in small))
        return len(self) >= fewest and questions.compiles(study)

    def take(self, chosen: np.ndarray) -> "Cohort":
        """The members at which a mask holds."""
        if chosen.all():
            return self
        estimates = self.estimates and Members(*(part[chosen] for part in self.estimates))
        kin = self.kin and self.kin.take(chosen)
        return replace(self, positions=self.positions[chosen], kin=kin, estimates=estimates)

    def differences(self, slots: np.ndarray) -> dict[str, np.ndarray]:
        """The `Differences` of members on one design."""
        return {} if self.responses is None else self.responses(self.positions[slots])

    def study_of(self, slot: int) -> Study:
        position = int(self.positions[slot])
        if self.responses is not None:
            return replace(self.responses.study_of(position), model=self.study.model)
        return self.kin.study(self.study, slot, position) if self.kin else self.study

    def fit_of(self, slot: int) -> tuple[Study, Solution]:
        study = self.study_of(slot)
        return study, solution_at(study, *(part[slot] for part in self.members))

    def member(self, slot: int, options: Options) -> Analysis:
        """One member, as a whole fit."""
        return Analysis(*self.fit_of(slot), options)

    @cached_property
    def reported(self) -> np.ndarray:
        """Each member's reported vector, as a column. It is not for kin."""
        study, (coef, theta, *_) = self.study, self.members
        functionals = Functionals.of(study, study.model)
        if self.responses is None or "weights" not in self.differences(np.zeros(1, int)):
            return functionals.reported(coef.T, theta.T)
        parts = []
        for some in blocks(len(self), 1 + BLOCK_CELLS // len(study.rows.y)):
            weights = self.differences(np.arange(len(self))[some])["weights"]
            with np.errstate(invalid="ignore"):  # a member may have no row of some level
                own = functionals.weighted(study.rows.table, weights)
            parts.append(own.reported(coef[some].T, theta[some].T))
        return np.hstack(parts)
