"""The numbers that need a covariance, for each member of `gam_many`."""

from dataclasses import dataclass

import numpy as np

from jaxgam.results import estimates
from jaxgam.results.analysis import Analysis
from jaxgam.storage.schema import stored

Figures = dict[str, dict[str, np.ndarray]]  # by kind and then by name, an entry for each member


@stored("findings")
@dataclass(frozen=True, eq=False)
class Findings:
    figures: Figures  # NaN where a member has none
    known: np.ndarray  # which members' figures are in

    @classmethod
    def empty(cls, count: int) -> "Findings":
        return cls({"coef": {}, "se": {}, "edf": {}, "p_values": {}}, np.zeros(count, bool))

    @property
    def count(self) -> int:
        return len(self.known)

    def record(self, positions: np.ndarray, figures: Figures) -> None:
        """Take in some members' figures. One with no edf is still to be worked out."""
        for kind, each in figures.items():
            for name, values in each.items():
                if name not in self.figures[kind]:
                    self.figures[kind][name] = np.full(self.count, np.nan)
                self.figures[kind][name][positions] = values
        if figures:
            sums = sum(figures["edf"].values()) + sum(figures["se"].values())
            self.known[positions] = np.isfinite(sums)

    def forget(self, gone: np.ndarray) -> None:
        self.known[gone] = False
        for each in self.figures.values():
            for values in each.values():
                values[gone] = np.nan


def of_one(analysis: Analysis) -> Figures:
    """Those of a member that no program reports on."""
    figures = {
        "coef": estimates.coef(analysis),
        "se": estimates.se(analysis),
        "edf": analysis.edf,
        "p_values": {label: p for label, (p, _) in analysis.tests.items()},
    }
    return {
        kind: {name: np.array(one) for name, one in each.items()} for kind, each in figures.items()
    }
