"""Naming a compiled program by everything that could change it, the same in every process."""

import dataclasses
import hashlib
import os
import platform
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np
import scipy
from jax.tree_util import PyTreeDef

_PACKAGE = Path(__file__).parents[1]
# It is read at import, so that it is the code that runs even if the files change later.
_SOURCES = [path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py"))]
_SOURCE = hashlib.sha256(b"\0".join(_SOURCES)).hexdigest() if _SOURCES else None
del _SOURCES
# Each module's spec when it was first seen, which a reload replaces. A reload of this one keeps it.
_first_specs: dict[str, object] = globals().get("_first_specs", {})
_PROCESSOR_FIELDS = ("vendor_id", "model name", "flags", "Features", "CPU part")


class Foreign(Exception):
    """A value holds code from outside jaxgam, which its name does not pin down."""


@dataclasses.dataclass(frozen=True)
class Unkeyed:
    """A value in a pytree's structure, such as a label, that decides nothing of any program."""

    value: Any = dataclasses.field(compare=False)


def note_modules() -> None:
    """Remember the modules of jaxgam that have been imported so far."""
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] == "jaxgam":
            _first_specs.setdefault(name, getattr(module, "__spec__", None))


def code_is_as_imported() -> bool:
    """Whether no module has been reloaded. After that, the source no longer names what runs."""
    note_modules()
    specs = list(_first_specs.items())
    return all(getattr(sys.modules.get(name), "__spec__", None) is spec for name, spec in specs)


def key(*parts: str) -> str:
    """A file's name for a program that these describe, on this machine and with these versions."""
    values = jax.config.values
    settings = sorted((name, repr(values[name])) for name in values if "_cache" not in name)
    whole = repr((_machine(), os.environ.get("XLA_FLAGS"), settings, parts))
    return hashlib.sha256(whole.encode()).hexdigest()[:40]


@cache
def _machine() -> tuple[object, ...]:
    versions = [module.__version__ for module in (jax, jaxlib, np, scipy)]
    return _SOURCE, versions, sys.version, platform.machine(), os.cpu_count(), _processor()


def _processor() -> object:
    """The instructions that compiled code may use; failing that, this very machine."""
    with suppress(OSError), open("/proc/cpuinfo") as file:
        first = file.read(16_384).split("\n\n")[0]
        if fields := [line for line in first.splitlines() if line.startswith(_PROCESSOR_FIELDS)]:
            return fields
    return platform.node(), platform.platform()


def describe(value: object) -> str:
    """Text that tells a static value from every other. It raises `Foreign` where none can."""
    if value is None or type(value) in (bool, int, float, str):
        return repr(value)
    if isinstance(value, Unkeyed):
        return "unkeyed"
    if isinstance(value, tuple | list):
        return f"({','.join(map(describe, value))})"
    if isinstance(value, PyTreeDef):
        return describe((value.node_data(), value.children()))
    if isinstance(value, type | FunctionType):
        return _name(value)
    if name := getattr(value, "built_in_name", None):
        return describe((type(value), name))
    if dataclasses.is_dataclass(value):
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return describe((type(value), fields))
    raise Foreign


def _name(code: type | FunctionType) -> str:
    """The name of a class or function that our own source, or Python's, defines once."""
    ours = _SOURCE is not None and str(code.__module__).partition(".")[0] == "jaxgam"
    if not (ours or code.__module__ == "builtins") or "<" in code.__qualname__:
        raise Foreign
    return f"{code.__module__}.{code.__qualname__}"
