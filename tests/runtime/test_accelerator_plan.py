"""Every branch that an accelerator takes gives the CPU's answer, and lowers for CUDA."""

import jax
import numpy as np
import pytest

import jaxgam as jg
from experiments import simulate
from experiments.accelerator_plan import accelerator_plan
from jaxgam.linalg import dense, segments
from jaxgam.runtime import devices, sizes

pytestmark = pytest.mark.usefixtures("always_together")

DATA = simulate.additive(400, 2, 0, "poisson")[0] | {
    "set": np.arange(400) // 5,
    "g": np.arange(400) % 5,
}


def answers(monkeypatch):
    fit = jg.gam("y ~ s(x0, k=8) + s(x1, k=8)", DATA, family="poisson")
    groups = jg.gam_many("y ~ s(x0, k=6) + s(x1, k=6)", DATA, by="g")
    backfitted = jg.gam("y ~ s(x0, k='all', df=5) + lo(x1) + re(g, lam=2)", DATA)
    matched = jg.gam("I(y > 1) ~ x0 + strata(set)", DATA, family="conditional_logistic")
    cox = jg.gam("Surv(y, x1 > 0.3) ~ x0 + strata(g)", DATA, family="cox")
    with monkeypatch.context() as patch:
        patch.setattr(sizes, "fits_dense", lambda *_: False)
        on_cells = jg.gam_many(
            "~ s(x0, k=6) + x1", DATA, responses=np.c_[DATA["y"], DATA["y"] ** 0.5], dtype="float32"
        )
    with monkeypatch.context() as patch:
        patch.setattr("jaxgam.formula.study.LARGE_TERM", 30)
        large = jg.gam_many("~ x0 + re(set)", DATA, responses=np.c_[DATA["y"], DATA["x1"]])
    return {
        "a large term": large.table().astype(float),
        "bootstrap": fit.bootstrap(20, seed=0).predict(DATA),
        "groups": groups.table().astype(float),
        "bands": groups.effect("s(x0)", simultaneous=True).upper,
        "backfitting": backfitted.bootstrap(3, seed=0, cluster="g").predict(DATA),
        "matched sets": [matched.coef["x0"], matched.se["x0"], matched.deviance],
        "tied times": cox.bootstrap(2, seed=0).coef["x0"],
        "cells, in float32": on_cells.table().astype(float),
    }


def test_batches_give_the_cpus_answers_in_programs_that_suit_a_gpu(monkeypatch):
    expected = answers(monkeypatch)
    with accelerator_plan() as seen:
        for name, found in answers(monkeypatch).items():
            slack = 0.01 if "float32" in name else 1e-5
            np.testing.assert_allclose(found, expected[name], slack, 1e-7, err_msg=name)
    assert sorted({one.members for one in seen}) == [2, 4, 8, 32]  # the least that hold them
    assert sum(one.contended_sums + one.rounded_products for one in seen) == 0


def test_a_chunk_shrinks_to_the_devices_memory(monkeypatch):
    fit = jg.gam("y ~ x0", DATA, family="poisson")
    expected = fit.bootstrap(300, seed=0).coef["x0"]
    monkeypatch.setattr(devices, "ASSUMED_MEMORY", 1e7)
    with accelerator_plan() as seen:
        np.testing.assert_allclose(fit.bootstrap(300, seed=0).coef["x0"], expected, atol=1e-5)
    (program,) = seen
    assert 1e6 < 1e9 * program.gigabytes < 4e6
    assert program.members < 300


@pytest.mark.parametrize(("cells", "width"), [(1, ()), (26, (4, 4)), (700, ()), (20_000, (2,))])
def test_sums_by_cell_are_the_same_by_products(cells, width, monkeypatch, x64):
    rng = np.random.default_rng(0)
    cell, values = rng.integers(0, cells, 1001), rng.normal(size=(1001, *width))
    expected = np.zeros((cells, *width))
    np.add.at(expected, cell, values)
    monkeypatch.setenv("JAXGAM_PLAN", "accelerator")
    monkeypatch.setattr(segments, "BLOCK_NUMBERS", 10_000)
    found = jax.jit(lambda cell, values: segments.scatter(cells, cell, values))(cell, values)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_matrices_take_turns_to_be_made_orthonormal(monkeypatch, x64):
    columns = np.random.default_rng(0).normal(size=(3, 9, 4))
    monkeypatch.setenv("JAXGAM_PLAN", "accelerator")
    found = jax.vmap(dense.orthonormal)(columns)
    np.testing.assert_allclose(np.abs(found), np.abs(np.linalg.qr(columns)[0]), atol=1e-12)


def test_an_unknown_plan_is_refused(monkeypatch):
    monkeypatch.setenv("JAXGAM_PLAN", "gpu")
    with pytest.raises(ValueError, match="JAXGAM_PLAN 'gpu'"):
        jg.gam("y ~ x0", DATA)
