"""A family that is written as a class is read at each fit, and each fit keeps what it read."""

import pickle
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgam as jg
from jaxgam.families.capture import captured
from jaxgam.families.exponential import Linked

RNG = np.random.default_rng(0)
X = RNG.random(120)
DATA = {"x": X, "y": RNG.exponential(np.exp(X))}
STATE = SimpleNamespace(factor=1.0, start=0.0)


class Waiting(Linked):
    name, default_link = "waiting", "log"
    shape = 1.0

    def loglik(self, y, eta):
        return STATE.factor * self.shape * (-eta - y * jnp.exp(-eta))

    def describe(self):
        return f"gamma of shape {self.shape}"


def structure(family):
    """What decides the program."""
    return jax.tree.structure(captured(family, (120,), 1))


def test_an_attribute_a_global_and_a_patch_count_when_they_are_fitted(monkeypatch, compilations):
    fits = {1.0: jg.gam("y ~ x", DATA, family=Waiting())}
    compilations.clear()
    monkeypatch.setattr(Waiting, "shape", 4.0)
    fits[4.0] = jg.gam("y ~ x", DATA, family=Waiting())
    monkeypatch.setattr(STATE, "factor", 2.0)
    fits[8.0] = jg.gam("y ~ x", DATA, family=Waiting())
    assert compilations == []
    pickled = pickle.dumps(fits)
    monkeypatch.setattr(Waiting, "shape", 50.0)
    restored = pickle.loads(pickled)
    monkeypatch.setattr(Waiting, "loglik", lambda self, y, eta: 9 * (-eta - y * jnp.exp(-eta)))
    fits[9.0] = jg.gam("y ~ x", DATA, family=Waiting())

    eta, columns = fits[1.0].eta, np.column_stack([np.ones(120), X])
    information = columns.T * (DATA["y"] * np.exp(-eta)) @ columns
    for shape, fit in (*fits.items(), *restored.items()):
        assert fit.loglik == pytest.approx(shape * np.sum(-eta - DATA["y"] * np.exp(-eta)))
        expected = np.sqrt(np.linalg.inv(shape * information)[1, 1])
        assert fit.se["x"] == pytest.approx(expected, rel=0.1)
        assert fit.se["x"] == pytest.approx(fits[1.0].se["x"] / np.sqrt(shape), rel=1e-4)
    assert "gamma of shape 4.0" in str(fits[4.0].summary())


def test_flags_properties_and_methods_of_all_the_rows_decide_the_program(monkeypatch):
    class Custom(Waiting):
        has_scale = False

        @property
        def separable(self):
            return STATE.factor > 1

        def start(self, y, weights):
            return jnp.mean(y) * 0 + STATE.start, {}

        def loss(self, data, eta, params):
            return self.shape * super().loss(data, eta, params)

    seen = [structure(Custom())]
    assert structure(Custom()) == seen[0]
    for change in (
        (Custom, "has_scale", True),
        (STATE, "factor", 2.0),
        (STATE, "start", 1.0),
        (Waiting, "shape", 3.0),
    ):
        monkeypatch.setattr(*change)
        assert structure(Custom()) not in seen
        seen.append(structure(Custom()))


def test_a_patched_built_in_family_does_not_take_the_built_in_program(monkeypatch):
    before = structure(jg.families.Poisson())
    monkeypatch.setattr(jg.families.Poisson, "loglik", lambda self, y, eta: -((y - eta) ** 2))
    assert structure(jg.families.Poisson()) != before


def test_labels_decide_no_program_and_survive_a_pytree_map():
    binomial = jg.families.Binomial()
    labelled = binomial.replace(levels=("no", "yes"))
    assert structure(labelled) == structure(binomial)
    assert jax.tree.map(jnp.asarray, labelled).levels == ("no", "yes")
    first, second = (jg.Family(lambda y, eta: y * eta, name=name) for name in "ab")
    assert structure(first) == structure(second)
    first, second = (jg.families.Poisson(link=jg.families.Link(jnp.exp, name=n)) for n in "ab")
    assert structure(first) == structure(second)
