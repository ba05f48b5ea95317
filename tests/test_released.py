"""A program written against a release keeps working.

``released_api.txt`` holds the headings of that release's docs/api.md. Add to it at each release.
"""

import dataclasses
import importlib
import inspect
import re
import runpy
from pathlib import Path

import pytest

import jaxgam as jg

HERE = Path(__file__).parent
RESULTS = {
    kind.__name__: kind for kind in runpy.run_path(HERE.parent / "docs" / "make_api.py")["RESULTS"]
}


def released():
    """Each name's owner, the name, and its arguments if it has any."""
    owner = None
    for line in (HERE / "released_api.txt").read_text("utf-8").splitlines():
        if line.startswith("## "):
            title = line[3:].strip("`")
            owner = RESULTS.get(title) or importlib.import_module(title)
        elif line.startswith("Fields:"):
            yield from ((owner, name, None) for name in re.findall(r"`(\w+)`", line))
        else:
            yield owner, *re.fullmatch(r"### `(?:\w+\.)?(\w+)(\(.*\))?`", line).groups()


def field_names(kind):
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(getattr(kind, "_fields", ()))


@pytest.mark.parametrize(
    ("owner", "name", "arguments"), list(released()), ids=lambda part: getattr(part, "__name__", "")
)
def test_a_released_name_takes_its_released_arguments(owner, name, arguments):
    assert hasattr(owner, name) or name in field_names(owner)
    if arguments is None:
        return
    then = inspect.signature(eval(f"lambda {arguments[1:-1]}: None")).parameters.values()
    now = dict(inspect.signature(getattr(owner, name)).parameters)
    now.pop("self", None)
    for position, old in enumerate(then):
        assert (now[old.name].kind, now[old.name].default) == (old.kind, old.default)
        assert old.kind is not old.POSITIONAL_OR_KEYWORD or list(now)[position] == old.name
    added = [new for new in now.values() if new.name not in {old.name for old in then}]
    assert all(new.default is not new.empty for new in added)


@pytest.mark.parametrize(
    ("kind", "fields"),
    [
        (jg.Band, "x estimate se lower upper"),
        (RESULTS["Summary"], "heading coefficients terms notes"),
        (RESULTS["ProductTest"], "estimate se p_value"),
        (RESULTS["CrossValidation"], "lam deviance converged fold"),
        (jg.core.State, "coef eta lam params deviance status n_iter score weights"),
    ],
)
def test_released_records_keep_the_order_of_their_fields(kind, fields):
    assert field_names(kind)[: len(fields.split())] == fields.split()


def test_released_statuses_keep_their_numbers():
    names = ["CONVERGED", "MAX_ITERATIONS", "NO_DESCENT", "NOT_FINITE", "CYCLING"]
    assert [jg.Status[name] for name in names] == [0, 1, 2, 3, 4]
