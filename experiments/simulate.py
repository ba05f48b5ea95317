"""The simulated data that the benchmarks and the calibration studies share."""

import numpy as np
from scipy.special import expit, ndtr

# The four test functions of Gu and Wahba (1991).
EFFECTS = (
    lambda x: 2 * np.sin(np.pi * x),
    lambda x: np.exp(2 * x),
    lambda x: 0.2 * x**11 * (10 * (1 - x)) ** 6 + 10 * (10 * x) ** 3 * (1 - x) ** 10,
    lambda x: 0 * x,
)


def additive(
    n: int, terms: int, seed: int, family: str = "binomial"
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Columns ``x0, x1, ..., y``, and each term's true centred effect, of shape (terms, n).

    The covariates are uniform, joined by a Gaussian copula with correlation 0.3. The
    effects sum to the true predictor, whose standard deviation is 1.2.
    """
    rng = np.random.default_rng(seed)
    common = np.sqrt(0.3) * rng.standard_normal(n)
    x = [ndtr(common + np.sqrt(0.7) * rng.standard_normal(n)) for _ in range(terms)]
    effects = np.stack([EFFECTS[j % 4](x[j]) for j in range(terms)])
    effects -= effects.mean(axis=1, keepdims=True)
    effects *= 1.2 / effects.sum(axis=0).std()
    y = respond(effects.sum(axis=0), family, rng)
    return {**{f"x{j}": x[j] for j in range(terms)}, "y": y}, effects


def respond(eta: np.ndarray, family: str, rng: np.random.Generator) -> np.ndarray:
    """A response with the linear predictor ``eta``."""
    if family == "binomial":
        return (rng.random(eta.shape) < expit(eta)).astype(float)
    if family == "poisson":
        return rng.poisson(np.exp(eta)).astype(float)
    return eta + rng.standard_normal(eta.shape)


def counts(members: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x, and negative binomial responses of 1,000 rows with their predictors, members first.

    Every second four are sparse, with typical means from 0.02 to 0.4; the others' are 1 to 20.
    """
    rng = np.random.default_rng(seed)
    x, each = rng.random(1000), (members, 1)
    shapes = np.stack([effect(x) for effect in EFFECTS])
    shapes = (shapes - shapes.mean(1, keepdims=True)) / np.maximum(shapes.std(1), 1e-9)[:, None]
    level = rng.uniform(0, 3, each) - 4 * (np.arange(members)[:, None] // 4 % 2)
    eta = level + rng.uniform(0.2, 1, each) * shapes[np.arange(members) % 4]
    theta = np.exp(rng.uniform(0, 2, each))
    return x, rng.negative_binomial(theta, theta / (theta + np.exp(eta))).astype(float), eta


def groups(count: int, seed: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Groups of 50 to 1,000 rows, each with a wave of its own size and phase; and the means."""
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(count), rng.integers(50, 1001, count))
    x, size, phase = rng.random(len(group)), rng.uniform(0.2, 1, count), rng.uniform(0, 6, count)
    mean = size[group] * np.sin(6 * x + phase[group])
    return {"x": x, "group": group, "y": mean + rng.normal(0, 0.5, len(x))}, mean


MODELS = ("cox", "ordinal", "multinomial", "gaussian_location_scale")


def model(family: str, n: int, seed: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Four covariates and a response from one of `MODELS`, and the true first predictor."""
    data, effects = additive(n, 4, seed)
    eta, rng = effects.sum(axis=0), np.random.default_rng(seed + 1)
    if family == "cox":
        event, censored = rng.exponential(np.exp(-eta)), rng.exponential(2.0, n)
        data |= {"y": np.minimum(event, censored), "event": 1.0 * (event <= censored)}
    elif family == "ordinal":
        data["y"] = 1.0 * np.digitize(eta + rng.logistic(size=n), [-1, 0, 1.5])
    elif family == "multinomial":
        utility = np.stack([0 * eta, eta, np.sin(2 * np.pi * data["x0"])])
        data["y"] = 1.0 * np.argmax(utility + rng.gumbel(size=utility.shape), axis=0)
    else:
        data["y"] = eta + (0.3 + 2 * expit(6 * data["x0"] - 3)) * rng.standard_normal(n)
    return data, eta


def error(family: str, estimate: np.ndarray, truth: np.ndarray) -> float:
    """The root mean square error of a predictor."""
    difference = estimate - truth.ravel()
    if family in ("cox", "ordinal"):  # these predictors have no natural origin
        difference -= difference.mean()
    return float(np.sqrt(np.mean(difference**2)))


def smooths(terms: int, options: str = "") -> str:
    """The formula with one smooth for each column that `additive` makes."""
    return "y ~ " + " + ".join(f"s(x{j}{options})" for j in range(terms))
