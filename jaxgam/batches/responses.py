"""The columns of `gam_many`'s responses, as members of a batch."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from jaxgam.families.exponential import Linked
from jaxgam.families.resistant import base_of
from jaxgam.formula.study import ARRAY_OFFSET, Rows, Study
from jaxgam.storage.schema import stored


@stored("responses")
@dataclass(frozen=True, eq=False)
class Responses:
    """The (n, m) responses, and any weights and offsets, that go with one study."""

    study: Study
    matrices: dict[str, Any]

    @classmethod
    def of(cls, study: Study, given: dict[str, Any]) -> "Responses":
        matrices = {
            name: sparse.csc_array(values) if sparse.issparse(values) else np.array(values, float)
            for name, values in given.items()
        }
        rows, count = len(study.complete), matrices["responses"].shape[-1]
        for name, matrix in matrices.items():
            if matrix.shape != (rows, count) or count == 0:
                raise ValueError(f"{name} has shape {matrix.shape}, not (n, m) with n = {rows}.")
        return cls(study, matrices)

    def __len__(self) -> int:
        return self.matrices["responses"].shape[1]

    def __call__(self, indices: np.ndarray) -> dict[str, np.ndarray]:
        study = self.study
        used, family = np.flatnonzero(study.complete)[study.live], base_of(study.family)
        parts: dict[str, Any] = {k: v[:, indices] for k, v in self.matrices.items()}
        parts = {
            k: (v.toarray() if sparse.issparse(v) else v).astype(float)[used].T
            for k, v in parts.items()
        }
        y = parts["responses"]
        # A value outside the support becomes NaN, which ends that member alone.
        fields = {"y": np.where(family.supports(y), y, np.nan) if isinstance(family, Linked) else y}
        if "weights" in parts:
            fields["weights"] = np.where(parts["weights"] >= 0, parts["weights"], np.nan)
            fields["precision"] = fields["weights"]
            fields["observations"] = 1.0 * np.sum(parts["weights"] > 0, axis=1)
        if "offset" in parts:
            fields["offset"] = np.tile(study.offset(study.rows.table), (len(y), 1, 1))
            fields["offset"][:, 0] += parts["offset"]
        return fields

    def study_of(self, index: int) -> Study:
        study = self.study
        fields, table = (
            {k: v[0] for k, v in self(np.array([index])).items()},
            dict(study.rows.table),
        )
        if "offset" in fields:
            table[ARRAY_OFFSET] = fields["offset"][0] - study.offset(table)[0]
        rows = Rows(table, fields["y"], fields.get("weights", study.rows.weights))
        return replace(study, rows=rows).without(rows.weights == 0)
