"""Formula text in a saved file reaches only the listed functions, and changes no data."""

import json
import sys
import zipfile
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxgam as jg
from jaxgam.formula import expressions
from jaxgam.formula.expressions import ELEMENTWISE, Evaluator
from jaxgam.formula.frames import Frame

X = np.linspace(0.1, 0.9, 20)


class Watched:
    """A user's function that notes each attribute that is asked of it."""

    def __init__(self, asked):
        object.__setattr__(self, "note", asked.append)

    def __getattribute__(self, name):
        object.__getattribute__(self, "note")(name)
        return object.__getattribute__(self, name)

    def __call__(self, *values):
        return X


ROOTS = ["nothing", "x", "own", "np", "math", "log", "pi", "tuple", "eval", "__builtins__"]
ATTRIBUTES = ["__class__", "__mro__", "__doc__", "__name__", "__call__", "__globals__", "__eq__"]
ATTRIBUTES += ["__init__", "__subclasses__", "__dir__", "mean", "log", "values", "sort", "load"]
NAMES = st.builds(
    lambda root, rest: ".".join([root, *rest]),
    st.sampled_from(ROOTS),
    st.lists(st.sampled_from(ATTRIBUTES), max_size=3),
)
EXPRESSIONS = st.recursive(
    NAMES | st.just("x"),
    lambda inner: st.one_of(
        st.builds("{}({})".format, NAMES, inner),
        st.builds("{}()".format, NAMES),
        st.builds("({}) + ({})".format, inner, inner),
        st.builds("({}).{}(x)".format, inner, st.sampled_from(ATTRIBUTES)),
    ),
    max_leaves=4,
)


@settings(max_examples=500, deadline=None, derandomize=True, database=None)
@given(EXPRESSIONS)
def test_no_attribute_is_read_and_no_other_function_is_found(source):
    asked, walked = [], []
    own = Watched(asked)
    evaluator = Evaluator(Frame({"x": X}), {}, {"own": own})

    def watch(frame, event, function):
        here = frame.f_code.co_filename == expressions.__file__
        if here and event == "c_call" and function in (getattr, eval, exec):
            walked.append(function)

    sys.setprofile(watch)
    try:
        with suppress(ValueError):
            evaluator.column(source)
    finally:
        sys.setprofile(None)
    assert not walked and set(asked) <= {"__class__"}  # which isinstance reads
    assert list(evaluator.functions) == ["own"]
    assert all(isinstance(value, float) for value in evaluator.constants.values())


def test_no_listed_function_writes_into_an_argument():
    x = X.copy()
    for name in ELEMENTWISE:
        for arguments in ("x, x", "x, 0, x", "x, 0, 0.5, x", "x, out=x"):
            with suppress(ValueError):
                Evaluator(Frame({"x": x}), {}, {}).column(f"{name}({arguments})")
            assert np.array_equal(x, X), name


def test_dotted_names_of_the_caller_work_at_fitting():
    column = Evaluator(Frame({"x": X}), {}, {}, {"stats": stats}).column("stats.norm.ppf(x)")
    np.testing.assert_allclose(stats.norm.cdf(column.values), X)


def edited(path, kind, fields):
    """A copy of a saved file, with some fields of one kind of record replaced."""
    copy = path.with_suffix(".edited")
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(copy, "w") as new:
        document = json.loads(old.read("model.json"))
        for record in document["records"]:
            record["fields"] |= fields if record["kind"] == kind else {}
        for name in old.namelist():
            new.writestr(name, json.dumps(document) if name == "model.json" else old.read(name))
    return copy


def test_an_edited_file(tmp_path):
    jg.gam("y ~ log(x)", {"x": X, "y": np.sin(9 * X)}).save(path := tmp_path / "fit")
    source = "nothing.__class__.__mro__.__class__(x)"
    with pytest.raises(ValueError, match="Unknown function"):
        jg.load(edited(path, "variable", {"expression": source})).predict({"x": X})
    with pytest.raises(ValueError, match="not one of the user's"):
        jg.load(edited(path, "encoding", {"functions": {"dict": [["log", {"record": 0}]]}}))
