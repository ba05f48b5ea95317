"""Saving a result to a file, and loading one of any version."""

import dataclasses
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from jaxgam.estimation import distribution
from jaxgam.families.names import FamilyLike, as_family
from jaxgam.results.analysis import Analysis
from jaxgam.storage import archive, families, migration, privacy, probes
from jaxgam.storage.records import FunctionNeeded, Reader, Writer

SAME_SCORE = 1e-3  # loose enough for a fit in float32


class Saved:
    """A result, other than a fit, that can be saved and pickled. It is a frozen dataclass."""

    def save(self, path: str | PathLike[str]) -> None:
        """Write this to one file, which `jaxgam.load` reads. It includes the fitted rows."""
        save(self, path)

    def __reduce__(self) -> tuple[Any, ...]:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return type(self), tuple(getattr(self, field.name) for field in fields)  # and no cache


def save(result: Analysis | Saved, path: str | PathLike[str]) -> None:
    writer = Writer()
    document = {"root": writer.encode(result), "records": writer.records}
    if probed := probes.of_fullest_study(writer.objects):
        document["probes"] = {"study": {"record": probed[0]}, "values": writer.encode(probed[1])}
    archive.write(path, document, writer.arrays)


def save_without_rows(analysis: Analysis, path: str | PathLike[str]) -> None:
    """Save a fit for deployment, with a warning if its terms give rows away all the same."""
    if analysis.has_rows:
        privacy.warn_of_kept_rows(analysis.study)
    save(analysis.without_rows(), path)


def load(
    path: str | PathLike[str],
    family: FamilyLike | None,
    context: Mapping[str, Any],
    as_fit: Callable[..., Any],
) -> Analysis | Saved:
    """What `save` was given. ``as_fit`` is handed to the batches that make fits."""
    roles = {} if family is None else families.functions_of(as_family(family))
    with Path(path).expanduser().open("rb") as file:
        try:
            document, arrays = archive.read(file)
            records, reader = document["records"], Reader(arrays, roles, context, as_fit)
            for record in migration.to_current(records, document["version"]):
                reader.add(record)
            if not isinstance(result := reader.decode(document["root"]), Analysis | Saved):
                raise ValueError("it holds no model")
            probed = {
                name: reader.decode(node) for name, node in document.get("probes", {}).items()
            }
        except (FunctionNeeded, archive.NewerFormat, MemoryError):
            raise
        except Exception as error:  # damage can surface as almost any error
            raise ValueError(
                f"{str(path)!r} is damaged, or is not a model saved by jaxgam "
                f"({type(error).__name__}: {error})."
            ) from error
    if probed:
        probes.require_same(probed["values"], probed["study"])
    for part in reader.objects:
        if roles and isinstance(part, Analysis) and part.has_rows:
            _check_scores(part)
    return result


def _check_scores(analysis: Analysis) -> None:
    """Raise unless the family gives the scores that the fit had."""
    (_, y, weights), solution = analysis.study.rows, analysis.solution
    score = distribution.scores(analysis.study.family, solution.params, solution.eta, y, weights)[0]
    slack = SAME_SCORE * np.abs(solution.score).max()
    if not np.allclose(score, solution.score, SAME_SCORE, slack, equal_nan=True):
        raise ValueError("That family is not the one that the model was fitted with.")
