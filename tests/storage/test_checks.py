"""`load` refuses a file whose sizes disagree, and functions other than those that were fitted."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxgam as jg
from jaxgam.storage import archive
from tests.saved import models

VERSION_2 = models.VERSION_1.with_name("version2")
# A kind of record, a field and an axis whose length nothing else in the file decides.
FREE_AXES = {
    ("spline", "polynomials", 1),
    ("shaped_spline", "polynomials", 1),
    ("local", "ranks", 0),
    ("family", "constants", 0),
    ("rows", "y", 1),
    ("covariance", "factor", 1),
    ("digest", "lam_errors", 1),
}


def array_indices(node):
    if isinstance(node, dict):
        return [node["array"]] if "array" in node else array_indices(list(node.values()))
    return [j for part in node for j in array_indices(part)] if isinstance(node, list) else []


def axes_in(document, arrays):
    """Each axis of each array that is not empty, with the kind and field that hold it."""
    for record in document["records"]:
        for field, node in record["fields"].items():
            for index in array_indices(node):
                for axis in np.flatnonzero(arrays[index].shape).tolist():
                    yield (record["kind"], field, axis), index


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # of a knot that is repeated
def test_an_array_with_an_entry_too_many_is_refused_in_every_kind_of_record(monkeypatch):
    read, tried, accepted = archive.read, set(FREE_AXES), []
    for path in sorted(VERSION_2.glob("*.jaxgam")):
        with path.open("rb") as file:
            document, arrays = read(file)
        root = document["records"][document["root"]["record"]]["kind"]
        for place, index in axes_in(document, arrays):
            if place in FREE_AXES or (root, place) in tried:
                continue
            tried.add((root, place))
            changed, array, axis = list(arrays), arrays[index], place[2]
            changed[index] = np.concatenate([array, array.take([-1], axis)], axis)
            monkeypatch.setattr(archive, "read", lambda _, parts=(document, changed): parts)
            try:
                models.load(path)
                accepted.append((path.stem, place))
            except ValueError as error:
                assert "damaged" in str(error)
    assert len(tried) > 300 and accepted == []


def variant(loglik=models.OWN._loglik.function, **functions):
    return jg.Family(loglik, params={"s": 0.0}, **functions)


def squares(y, eta, s):
    return -((y - eta) ** 2) * jnp.exp(-2 * s) / 4 - s


def rewritten(y, eta, s):
    return -0.5 * jnp.square((eta - y) / jnp.exp(s)) - s


@pytest.mark.parametrize("kind", ["fit", "no rows", "many"])
def test_another_likelihood_or_mean_is_refused_and_the_same_rewritten_is_not(kind, tmp_path):
    family, path = variant(mean=jnp.exp), tmp_path / "model"
    if kind == "many":
        result = jg.gam_many("y ~ x", models.SMALL, by="g", family=family)
    else:
        result = jg.gam("y ~ x", models.SMALL, family=family)
    result.save(path, **({"rows": False} if kind == "no rows" else {}))
    for other, role in (variant(squares, mean=jnp.exp), "loglik"), (variant(mean=jnp.abs), "mean"):
        with pytest.raises(ValueError, match=f"not the one .* its {role} gives other values"):
            jg.load(path, family=other)
    loaded = jg.load(path, family=variant(rewritten, mean=jnp.exp))
    np.testing.assert_allclose(loaded.predict(models.NEW), result.predict(models.NEW))


def test_another_link_or_smoother_is_refused(tmp_path):
    for name in ("own_link", "no_rows"):
        models.load(VERSION_2 / f"{name}.jaxgam").save(tmp_path / name)
    with pytest.raises(ValueError, match=r"link\.inverse gives other values"):
        jg.load(tmp_path / "own_link", family=jg.families.Poisson(link=jnp.exp))
    narrower = jg.smoother(lambda x, y, weights, width: models.blur(x, y, weights, width / 2))
    with pytest.raises(ValueError, match=r"smoother of blur\(w\) is not the one"):
        jg.load(tmp_path / "no_rows", context={"blur": narrower})
