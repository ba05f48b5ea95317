"""Results as records of plain values and arrays, and back. Nothing in a file is code.

The kinds and their fields are the saved format. A change to them needs a new
`archive.VERSION`, and a migration that keeps the files in tests/saved opening.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from scipy import sparse

from jaxgam.bases import local, parametric, piecewise, ranked, shaped, splines, surfaces
from jaxgam.batching.engine import Members
from jaxgam.families.base import Family, UserFunction, wrap
from jaxgam.families.links import LINKS, Link
from jaxgam.families.names import BY_NAME, as_family
from jaxgam.families.quantile import Quantile
from jaxgam.families.resistant import Robust
from jaxgam.fitting.state import Status
from jaxgam.formula.frames import Column, as_factor, read_column
from jaxgam.formula.local_smooths import smoother
from jaxgam.formula.model import Lines, Model
from jaxgam.formula.study import Rows, Study
from jaxgam.formula.terms import Term
from jaxgam.formula.variables import Encoding, Variable
from jaxgam.inference.solution import Solution
from jaxgam.model import archive
from jaxgam.model.estimate import Options

T = TypeVar("T", bound=type)

KINDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Study, Rows, Column, Encoding, Variable, Model, Lines, Term, Solution, Members, Options),
        *(parametric.Parametric, parametric.RandomLevels, piecewise.PiecewiseBasis),
        *(splines.ExactSplineBasis, shaped.ShapedBasis, surfaces.ThinPlate, surfaces.Tensor),
        *(local.LocalBasis, ranked.RankedBasis, ranked.CustomBasis),
        *(Family, Link, Robust, Quantile, *BY_NAME.values()),
    )
}


def savable(kind: T) -> T:
    """Let a dataclass appear in saved files."""
    KINDS[kind.__name__] = kind
    return kind


class Saved:
    """A frozen dataclass that can be saved and pickled."""

    def save(self, path: Any) -> None:
        """Write this to one file, which `jaxgam.load` reads. It includes the fitted rows."""
        writer = _Writer()
        root = writer.encode(self)
        archive.write(path, {"root": root, "records": writer.records}, writer.arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(_fields(self).values())  # without what was cached

    def _verify(self) -> None:
        """Raise if a family that was passed to `load` is not the one that was fitted."""


def _fields(value: Any) -> dict[str, Any]:
    if isinstance(value, Family):
        return vars(value)
    names = getattr(value, "_fields", None) or [one.name for one in dataclasses.fields(value)]
    return {name: getattr(value, name) for name in names}


def _functions_of(family: Family) -> dict[str, Callable[..., Any]]:
    """The user's functions in a family, by their roles."""
    found = {
        name.lstrip("_"): one.function
        for name, one in vars(family).items()
        if isinstance(one, UserFunction)
    }
    if isinstance(link := getattr(family, "link", None), Link) and link not in LINKS.values():
        found |= {f"link.{name}": one for name, one in vars(link).items() if callable(one)}
    inner = family.constants.get("family")
    return found | (_functions_of(inner) if inner else {})


def _anonymous(labels: dict[str, Any]) -> dict[str, Column]:
    """Columns that may group the rows, as codes: their own text is not the model's to keep."""
    codes = {}
    for name, values in labels.items():
        with suppress(ValueError, TypeError):
            column = values if isinstance(values, Column) else read_column(values, name)
            codes[name] = Column(as_factor(column).values)
    return codes


class _Writer:
    def __init__(self) -> None:
        self.records: list[dict[str, Any]] = []
        self.arrays: list[np.ndarray] = []
        self.seen: dict[int, tuple[Any, Any]] = {}  # holding each value keeps its id unique

    def encode(self, value: Any) -> Any:
        if isinstance(value, Status):
            return {"status": int(value)}
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if id(value) not in self.seen:
            self.seen[id(value)] = value, self._compound(value)
        return self.seen[id(value)][1]

    def _compound(self, value: Any) -> Any:
        if isinstance(value, np.ndarray | jax.Array):
            self.arrays.append(np.asarray(value))
            return {"array": len(self.arrays) - 1}
        if sparse.issparse(value):
            return {"sparse": self.encode([value.data, value.indices, value.indptr, value.shape])}
        if type(value) in (list, tuple):
            items = [self.encode(one) for one in value]
            return items if isinstance(value, list) else {"tuple": items}
        if isinstance(value, dict):
            return {"dict": [[self.encode(k), self.encode(v)] for k, v in value.items()]}
        if isinstance(value, UserFunction):
            return {"wrapped": self.encode(value.function)}
        if isinstance(value, Link) and value in LINKS.values():
            return {"link": value.name}
        if KINDS.get(type(value).__name__) is not type(value):
            raise TypeError(
                f"A {type(value).__name__} cannot be saved. Build a family with jg.Family, not by "
                "subclassing, and give a smoother numbers, text or arrays as options. Or pickle."
            )
        fields = _fields(value)
        if isinstance(value, Family):
            for role, function in _functions_of(value).items():
                self.seen[id(function)] = function, {"family_function": role}
        elif isinstance(value, Encoding):
            for name, function in value.functions.items():
                self.seen[id(function)] = function, {"function": name}
        elif isinstance(value, Study):
            fields["labels"] = _anonymous(value.labels)
        record = {
            "kind": type(value).__name__,
            "fields": {k: self.encode(v) for k, v in fields.items()},
        }
        self.records.append(record)
        return {"record": len(self.records) - 1}


class _Needed(ValueError):
    """The file is whole, but needs one of the user's functions."""


@dataclasses.dataclass
class _Reader:
    arrays: list[np.ndarray]
    roles: Mapping[str, Callable[..., Any]]
    context: Mapping[str, Any]
    records: list[Any] = dataclasses.field(default_factory=list)

    def add(self, record: dict[str, Any]) -> None:
        kind = KINDS[record["kind"]]
        functions = record["fields"]["functions"]["dict"] if kind is Encoding else []
        if any(list(node) != ["function"] for _, node in functions):
            raise ValueError("a function of the formula is not one of the user's")
        fields = {name: self.decode(node) for name, node in record["fields"].items()}
        if issubclass(kind, Family):
            vars(value := object.__new__(kind)).update(fields)
        else:
            value = kind(**fields)
        self.records.append(value)

    def decode(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return [self.decode(one) for one in node] if isinstance(node, list) else node
        ((tag, content),) = node.items()
        readers: dict[str, Callable[[Any], Any]] = {
            "float": float,
            "status": Status,
            "array": self.arrays.__getitem__,
            "record": self.records.__getitem__,
            "link": LINKS.__getitem__,
            "tuple": tuple,
            "dict": dict,
            "sparse": _sparse,
            "wrapped": wrap,
            "function": self._function,
            "family_function": self._family_function,
        }
        return readers[tag](self.decode(content))

    def _function(self, name: str) -> Callable[..., Any]:
        function = self.context.get(name)
        if not callable(function):
            raise _Needed(
                f"The formula calls your function {name!r}, and a file holds no code. Pass it "
                f"again: jg.load(path, context={{{name!r}: ...}})."
            )
        return function.function if isinstance(function, smoother) else function

    def _family_function(self, role: str) -> Callable[..., Any]:
        if role not in self.roles:
            raise _Needed(
                f"The model's family has a function of yours ({role}), and a file holds no code. "
                "Pass the family again, as it was fitted: jg.load(path, family=...)."
            )
        return self.roles[role]


def _sparse(parts: list[Any]) -> Any:
    matrix = sparse.csc_array(tuple(parts[:3]), parts[3])
    matrix.check_format(full_check=True)
    return matrix


def load(path: Any, *, family: Any = None, context: Mapping[str, Any] | None = None) -> Any:
    """Read what ``save`` wrote. No code in the file is run, nor is its formula evaluated.

    Args:
        path: the file.
        family: needed if the fit's family had functions of yours; pass it as you did to `gam`.
        context: your functions and smoothers that the formula calls, by name.
    """
    roles = {} if family is None else _functions_of(as_family(family))
    with Path(path).expanduser().open("rb") as file:
        try:
            document, arrays = archive.read(file)
            reader = _Reader(arrays, roles, context or {})
            for record in document["records"]:
                reader.add(record)
            if not isinstance(result := reader.decode(document["root"]), Saved):
                raise ValueError("it holds no model")
        except (_Needed, archive.NewerFormat, MemoryError):
            raise
        except Exception as error:  # damage can surface as almost any error
            raise ValueError(
                f"{str(path)!r} is damaged, or is not a model saved by jaxgam "
                f"({type(error).__name__}: {error})."
            ) from error
    for record in reader.records if roles else ():
        if isinstance(record, Saved):
            record._verify()
    return result
