import io
import json
import os
import pickle
import warnings
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxgam as jg
from jaxgam.storage import archive, families, migration, schema
from tests.saved import models

FILES = sorted(Path(models.__file__).parent.glob("version*/*.jaxgam"))
SPLINES = FILES[0].with_name("splines.jaxgam")
OLD_ANSWERS = json.loads(SPLINES.with_name("answers.json").read_text())
OLD_FITS = [SPLINES.with_stem(name) for name, answer in OLD_ANSWERS.items() if "summary" in answer]
WITH_FUNCTIONS = ("local", "own", "own_link", "no_rows")


def rewritten(path, change, source=SPLINES):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return path


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_file_from_another_process_opens_and_saves_again(path, tmp_path):
    answer = json.loads(path.with_name("answers.json").read_text())[path.stem]
    model = models.load(path)
    np.testing.assert_allclose(models.predictions(model), answer["predictions"], 1e-9, 1e-12)
    if path.stem in ("splines", "surfaces", "local", "own", "robust", "cox"):
        assert model.se == pytest.approx(answer["se"], rel=1e-6)
    model.save(tmp_path / path.name)
    assert models.predictions(models.load(tmp_path / path.name)) == models.predictions(model)
    if path.stem not in WITH_FUNCTIONS:
        assert models.predictions(pickle.loads(pickle.dumps(model))) == models.predictions(model)


def kinds_in(path):
    with path.open("rb") as file:
        return {record["kind"] for record in archive.read(file)[0]["records"]}


def test_the_current_versions_files_hold_every_kind_of_record():
    current = [path for path in FILES if path.parent.name == f"version{archive.VERSION}"]
    assert set().union(*map(kinds_in, current)) == {*schema.KINDS, "family"}
    assert {path.stem for path in current} == set(models.MODELS)


def test_the_manual_has_every_kind_and_field():
    manual = (Path(jg.__file__).parents[1] / "docs" / "saving.md").read_text("utf-8")
    shared = manual[manual.index("### Bases") :].split("|")[0]
    for name, kind in schema.KINDS.items():
        (row,) = (line for line in manual.splitlines() if line.startswith(f"| `{name}` |"))
        assert [field for field in kind.attributes if f"`{field}`" not in row + shared] == []


@pytest.mark.parametrize("path", OLD_FITS, ids=lambda path: path.stem)
def test_a_version_1_fit_has_its_summary_and_bands_and_can_be_refitted(path):
    fit = models.load(path)
    then = OLD_ANSWERS[path.stem]["summary"]
    assert f"Deviance {fit.deviance:.6g} " in then and then.startswith(fit.summary().heading[0])
    if path.stem != "nonlinear":
        band = fit.interval(models.NEW, type="link")
        assert np.all((band.lower < band.estimate) & (band.estimate < band.upper))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jg.FitWarning)  # nonlinear smoothers may cycle
        boot = fit.bootstrap(2, seed=0, kind="bayesian", reselect=True)
    assert np.isfinite(boot.predict(models.NEW)).all()


def test_every_built_in_family_of_version_1_has_a_type():
    assert set(migration._FAMILIES.values()) == set(families.TYPES) - {"ar1"}


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("I(n > 1)", jg.families.Binomial(link="probit", information="observed")),
        ("n", jg.families.NegativeBinomial(theta=2)),
        ("y", jg.families.Robust(jg.families.StudentT(df=5), rho=lambda r: jnp.log(jnp.cosh(r)))),
        ("Surv(w, n > 0)", jg.families.Cox(ties="breslow")),
    ],
)
def test_a_family_is_rebuilt_with_its_settings(response, family, tmp_path):
    fit = jg.gam(f"{response} ~ x", models.SMALL, family=family)
    fit.save(tmp_path / "fit")
    assert str(jg.load(tmp_path / "fit", family=family).summary()) == str(fit.summary())


def test_a_loaded_fit_is_the_fit(tmp_path):
    secret = {**models.SMALL, "name": np.array([f"patient {i // 2}" for i in range(60)], object)}
    fit = jg.gam("y ~ s(x, k=6)", secret)
    fit.save(tmp_path / "fit")
    loaded = jg.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(fit.summary())
    for band in (
        lambda one: one.effect("s(x)", simultaneous=True),
        lambda one: one.interval(models.NEW, kind="prediction"),
        lambda one: one.bootstrap(5, seed=0, cluster="name").effect("s(x)"),
    ):
        np.testing.assert_array_equal(band(loaded).lower, band(fit).lower)
    assert b"patient" not in (tmp_path / "fit").read_bytes()


def test_a_users_functions_are_asked_for_and_checked():
    with pytest.raises(ValueError, match=r"context=\{'(blur|double)'"):
        jg.load(SPLINES.with_name("local.jaxgam"))
    with pytest.raises(ValueError, match="family="):
        jg.load(SPLINES.with_name("own.jaxgam"))
    with pytest.raises(ValueError, match="not the one"):
        jg.load(SPLINES.with_name("own.jaxgam"), family=lambda y, eta, s: -((y - eta) ** 4))


def test_an_interrupted_save_leaves_the_old_file(tmp_path, monkeypatch):
    def interrupt(descriptor):
        raise KeyboardInterrupt

    (tmp_path / "fit").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        jg.load(SPLINES).save(tmp_path / "fit")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_damage_is_an_error_or_harmless(tmp_path):
    whole, path, refused = SPLINES.read_bytes(), tmp_path / "fit", 0
    expected = models.predictions(jg.load(SPLINES))
    for place in np.random.default_rng(0).integers(len(whole), size=60):
        flipped = whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :]
        for content in (whole[:place], flipped):
            path.write_bytes(content)
            try:
                assert models.predictions(jg.load(path)) == expected
            except ValueError as error:
                refused += "damaged" in str(error)
    assert refused > 100


def test_a_newer_file_or_a_pickle_is_refused(tmp_path):
    newer = rewritten(tmp_path / "a", lambda _, b: b.replace(b'"version": 1', b'"version": 99'))
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        jg.load(newer)
    np.save(objects := io.BytesIO(), np.array([{}], object))
    with pytest.raises(ValueError, match="not a plain array"):
        jg.load(rewritten(tmp_path / "b", lambda n, b: objects.getvalue() if n == "0.npy" else b))


def test_formula_text_in_a_file_is_never_run(tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')".encode()
    path = rewritten(tmp_path / "fit", lambda _, b: b.replace(b"scale(w)", code))
    with pytest.raises(ValueError, match="Unknown function 'open'"):
        jg.load(path).predict(models.NEW)
    assert not (tmp_path / "ran").exists()
