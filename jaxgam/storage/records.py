"""Objects as records of plain values and arrays, and back. Nothing in a record is code."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from scipy import sparse

from jaxgam.families.base import Family
from jaxgam.families.links import LINKS, Link
from jaxgam.fitting.state import Status
from jaxgam.formula.frames import Column, as_factor, read_column
from jaxgam.formula.likelihood import with_captured_family
from jaxgam.formula.local_smooths import smoother
from jaxgam.formula.study import Study
from jaxgam.formula.variables import Encoding
from jaxgam.storage import families, shapes
from jaxgam.storage.schema import KINDS, kind_of

Node = Any  # a value as JSON holds it


@dataclass
class Writer:
    records: list[dict[str, Node]] = field(default_factory=list)
    arrays: list[np.ndarray] = field(default_factory=list)
    objects: list[Any] = field(default_factory=list)  # one for each record so far
    # The node of each object so far. Holding the object too keeps its id unique.
    seen: dict[int, tuple[object, Node]] = field(default_factory=dict)

    def encode(self, value: object) -> Node:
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

    def _compound(self, value: Any) -> Node:
        if isinstance(value, np.ndarray | jax.Array):
            self.arrays.append(np.asarray(value))
            return {"array": len(self.arrays) - 1}
        if sparse.issparse(value):
            return {"sparse": self.encode([value.data, value.indices, value.indptr, value.shape])}
        if type(value) in (list, tuple):
            items = [self.encode(item) for item in value]
            return items if isinstance(value, list) else {"tuple": items}
        if isinstance(value, dict):
            return {"dict": [[self.encode(k), self.encode(v)] for k, v in value.items()]}
        if isinstance(value, Link) and value in LINKS.values():
            return {"link": value.name}
        kind, fields = self._fields(value)
        nodes = {name: self.encode(part) for name, part in fields.items()}
        self.records.append({"kind": kind, "fields": nodes})
        self.objects.append(value)
        return {"record": len(self.records) - 1}

    def _fields(self, value: Any) -> tuple[str, dict[str, Any]]:
        """A record's kind and fields. From here on, the user's functions in it go by name."""
        if isinstance(value, Family):
            self._name_functions("family_function", families.functions_of(value))
            return "family", families.to_fields(value)
        kind = kind_of(value)
        fields = {name: getattr(value, own) for name, own in KINDS[kind].attributes.items()}
        if isinstance(value, Encoding):
            self._name_functions("function", value.functions)
        if isinstance(value, Study):
            fields["groupings"] = _anonymous(value.labels)
        return kind, fields

    def _name_functions(self, tag: str, functions: Mapping[str, Callable[..., Any]]) -> None:
        for name, function in functions.items():
            self.seen[id(function)] = function, {tag: name}


def _anonymous(labels: dict[str, Any]) -> dict[str, Column]:
    """Columns that may group the rows, as codes: their own text is not the model's to keep."""
    codes = {}
    for name, values in labels.items():
        with suppress(ValueError, TypeError):
            column = values if isinstance(values, Column) else read_column(values, name)
            codes[name] = Column(as_factor(column).values)
    return codes


class FunctionNeeded(ValueError):
    """The file is whole, but needs one of the user's functions."""


@dataclass
class Reader:
    arrays: list[np.ndarray]
    roles: Mapping[str, Callable[..., Any]]  # the functions of the family that the user passed
    context: Mapping[str, Any]
    as_fit: Callable[..., Any]
    objects: list[Any] = field(default_factory=list)  # one for each record so far

    def add(self, record: dict[str, Node]) -> None:
        nodes = record["fields"]
        functions = nodes["functions"]["dict"] if record["kind"] == "encoding" else []
        if any(list(node) != ["function"] for _, node in functions):
            raise ValueError("a function of the formula is not one of the user's")
        fields = {name: self.decode(node) for name, node in nodes.items()}
        self.objects.append(self._build(record["kind"], fields))

    def _build(self, name: str, fields: dict[str, Any]) -> Any:
        if name == "family":
            return families.from_fields(fields)
        kind = KINDS[name]
        if fields.keys() != kind.attributes.keys():
            raise ValueError(f"a record of the kind {name!r} has the wrong fields")
        shapes.check(name, fields)
        arguments = {kind.attributes[name]: value for name, value in fields.items()}
        assert kind.holder is not None
        built = kind.holder(**arguments, **({"_as_fit": self.as_fit} if kind.makes_fits else {}))
        return with_captured_family(built, "float32") if isinstance(built, Study) else built

    def decode(self, node: Node) -> Any:
        if not isinstance(node, dict):
            return [self.decode(item) for item in node] if isinstance(node, list) else node
        ((tag, content),) = node.items()
        readers: dict[str, Callable[[Any], Any]] = {
            "float": float,
            "status": Status,
            "array": self.arrays.__getitem__,
            "record": self.objects.__getitem__,
            "link": LINKS.__getitem__,
            "tuple": tuple,
            "dict": dict,
            "sparse": _sparse,
            "function": self._function,
            "family_function": self._family_function,
        }
        return readers[tag](self.decode(content))

    def _function(self, name: str) -> Callable[..., Any]:
        function = self.context.get(name)
        if not callable(function):
            raise FunctionNeeded(
                f"The formula calls your function {name!r}, and a file holds no code. Pass it "
                f"again: jg.load(path, context={{{name!r}: ...}})."
            )
        return function.function if isinstance(function, smoother) else function

    def _family_function(self, role: str) -> Callable[..., Any]:
        if role not in self.roles:
            raise FunctionNeeded(
                f"The model's family has a function of yours ({role}), and a file holds no code. "
                "Pass the family again, as it was fitted: jg.load(path, family=...)."
            )
        return self.roles[role]


def _sparse(parts: list[Any]) -> sparse.csc_array:
    matrix = sparse.csc_array(tuple(parts[:3]), parts[3])
    matrix.check_format(full_check=True)
    return matrix
