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
from jaxgam.storage import archive, families, migration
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
    root = writer.encode(result)
    archive.write(path, {"root": root, "records": writer.records}, writer.arrays)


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
            for record in (
                migration.from_version_1(records) if document["version"] == 1 else records
            ):
                reader.add(record)
            if not isinstance(result := reader.decode(document["root"]), Analysis | Saved):
                raise ValueError("it holds no model")
        except (FunctionNeeded, archive.NewerFormat, MemoryError):
            raise
        except Exception as error:  # damage can surface as almost any error
            raise ValueError(
                f"{str(path)!r} is damaged, or is not a model saved by jaxgam "
                f"({type(error).__name__}: {error})."
            ) from error
    for part in reader.objects:
        if roles and isinstance(part, Analysis) and part.has_rows:
            _check_family(part)
    return result


def _check_family(analysis: Analysis) -> None:
    """Raise unless the family gives the scores that the fit had."""
    (_, y, weights), solution = analysis.study.rows, analysis.solution
    score = distribution.scores(analysis.study.family, solution.params, solution.eta, y, weights)[0]
    slack = SAME_SCORE * np.abs(solution.score).max()
    if not np.allclose(score, solution.score, SAME_SCORE, slack, equal_nan=True):
        raise ValueError("That family is not the one that the model was fitted with.")
