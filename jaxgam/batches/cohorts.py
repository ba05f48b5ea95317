"""Members of `gam_many` that share a model, or all of one but its knots."""

from dataclasses import dataclass, replace

import numpy as np

from jaxgam.batches.kin import Kin
from jaxgam.batches.responses import Responses
from jaxgam.estimation import questions
from jaxgam.estimation.solution import solution_at
from jaxgam.estimation.stages import Options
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
        """Whether a program reports on the members. Groups have company in other cohorts."""
        enough = self.responses is None or len(self) >= sizes.FEWEST_TOGETHER
        return enough and questions.compiles(self.study.model)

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

    def member(self, slot: int, options: Options) -> Analysis:
        """One member, as a whole fit."""
        study = self.study_of(slot)
        return Analysis(study, solution_at(study, *(part[slot] for part in self.members)), options)
