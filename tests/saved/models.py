"""The models behind the saved files in this folder.

Every later release must open those files, so they are never written again. For a new format
version, run this file: it adds the folder for that version.
"""

import json
import sys
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxgam as jg
from jaxgam import families
from jaxgam.storage.archive import VERSION

VERSION_1 = Path(__file__).with_name("version1")

rng = np.random.default_rng(0)
DATA = dict(zip("xzw", rng.random((3, 210)), strict=True), g=rng.choice(["a", "b", "c"], 210))
DATA["y"] = np.sin(5 * DATA["x"]) + DATA["z"] + 0.3 * rng.normal(size=210)
DATA["n"] = rng.poisson(np.exp(DATA["y"]))
DATA |= {"set": np.arange(210) // 3, "t": np.datetime64("2020-01-01") + np.arange(210)}
SMALL = {name: values[:60] for name, values in DATA.items()}
LONG = {"x": np.linspace(0, 1, 300), "y": np.resize(DATA["y"], 300)}
NEW = {name: values[60:64] for name, values in DATA.items()} | {"set": [0, 1, 2, 3]}


@jg.smoother
def blur(x, y, weights, width=0.1):
    kernel = jnp.exp(-jnp.abs(x - x[:, None]) / width) * weights
    return kernel @ y / kernel.sum(axis=1)


CONTEXT = {"blur": blur, "double": lambda x: 2 * x}
OWN = jg.Family(lambda y, eta, s: -((y - eta) ** 2) * jnp.exp(-2 * s) / 2 - s, params={"s": 0.0})
FAMILIES = {"own": OWN, "own_link": families.Poisson(link=lambda eta: jnp.logaddexp(eta, 0))}


def fit(formula, data=SMALL, **options):
    return jg.gam(formula, data, context=CONTEXT, **options)


MODELS = {
    "splines": lambda: fit(
        "y ~ scale(w) * g + bs(t, 4) + s(x, k=6) + s(z, period=1, k=5) + re(set)"
    ),
    "surfaces": lambda: fit("y ~ s(x, z, k=8) + te(w, t, k=3)", weights=np.arange(60) % 4),
    "local": lambda: fit(
        "y ~ lo(x) + running_line(z, span=0.5) + blur(w, width=0.3) + double(set)"
    ),
    "shaped": lambda: fit("y ~ s(x, k='all', df=5) + s(z, shape='increasing', k=5, lam=1)", DATA),
    "nonlinear": lambda: fit("y ~ supsmu(x) + split_linear(z)"),
    "own": lambda: fit("y ~ s(x, k=6)", family=OWN),
    "robust": lambda: fit("n ~ x + offset(z)", family=families.Robust("poisson")),
    "quantile": lambda: fit("y ~ x", family=families.Quantile(0.75)),
    "tweedie": lambda: fit("n ~ x", family=families.Tweedie(1.5)),
    "ordinal": lambda: fit("g ~ x", family="ordinal"),
    "multinomial": lambda: fit("g ~ x", family="multinomial"),
    "two_predictors": lambda: fit(["y ~ x", "~ z"], family="gaussian_location_scale"),
    "cox": lambda: fit("Surv(w, n > 0) ~ x + strata(g)", family="cox"),
    "matched": lambda: fit("I(n > 1) ~ x + strata(set)", family="conditional_logistic"),
    "bootstrap": lambda: fit("y ~ s(x, k=6)").bootstrap(5, seed=0, cluster="set"),
    "path": lambda: fit("y ~ s(x, k=6)").path({"s(x)": [0.1, 1]}),
    "many": lambda: jg.gam_many("~ x", SMALL, responses=np.c_[SMALL["y"], SMALL["n"]]),
    "groups": lambda: jg.gam_many("y ~ x", SMALL, by="g"),
    "local_likelihood": lambda: jg.local_likelihood("y ~ x", SMALL, at=[0.3, 0.6]),
    "ace": lambda: jg.ace("y ~ s(x, k=6)", SMALL),
    "projection": lambda: jg.projection_pursuit("y ~ x + z", SMALL),
    # From version 2 on.
    "by_factor": lambda: fit("y ~ te(x, z, k=3, by=g) + re(g) + s(w, k=5)", DATA, select=True),
    "kin": lambda: jg.gam_many("y ~ s(x, k=5) + z", DATA, by=np.arange(210) % 8),
    "blocks": lambda: fit("y ~ x + re(g)").bootstrap(5, seed=0, block=4),
    "own_link": lambda: fit("n ~ x", family=FAMILIES["own_link"]),
    "no_rows": lambda: fit("y ~ s(x, k=6) + blur(w, width=0.3) + g"),
    "serial": lambda: fit("y ~ fs(x, g, k=4) + re(g:I(set % 2)) + ar1(t, by=g)"),
    "banded": lambda: fit("y ~ s(x, k=260)", LONG),
    "large_no_rows": lambda: fit("y ~ x + fs(x, set, k=4)", DATA),
    # From version 3 on.
    "level_curves": lambda: fit("y ~ g + s(x, by=g, k=4)"),
    "counted": lambda: fit("n ~ x", family="poisson", weights=1 + np.arange(60) % 4).bootstrap(
        5, seed=0
    ),
}


def load(path):
    return jg.load(path, family=FAMILIES.get(Path(path).stem), context=CONTEXT)


def predictions(model):
    return np.ravel(model.predict(NEW) if hasattr(model, "predict") else model.fitted).tolist()


if __name__ == "__main__":
    folder = Path(sys.argv[1] if sys.argv[1:] else Path(__file__).with_name(f"version{VERSION}"))
    folder.mkdir()
    warnings.simplefilter("ignore", jg.FitWarning)
    answers = {}
    for name, make in MODELS.items():
        options = {"rows": False} if name.endswith("no_rows") else {}
        (model := make()).save(folder / f"{name}.jaxgam", **options)
        answers[name] = {"predictions": predictions(model)}
        if isinstance(model, jg.Fit):
            answers[name] |= {"summary": str(model.summary()), "se": model.se}
    (folder / "answers.json").write_text(json.dumps(answers, indent=1))
