"""How often 95% bands cover a return level, a centile and a parameter, in simulation."""

import argparse
import warnings

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from scipy import stats

import jaxgam as jg
from experiments.likelihoods import box_cox, gev, pareto, weibull

AT = np.linspace(0.05, 0.95, 10)


def return_level(rng, x, terms="s(x)"):
    def law(x):
        curve = np.sin(6 * x) if terms == "s(x)" else x
        return stats.genextreme(-0.1, 30 + 2 * curve, 2)

    def cdf(y, eta, xi):
        return jnp.exp(-((1 + xi * (y - eta[0]) / jnp.exp(eta[1])) ** (-1 / xi)))

    family = jg.Family(gev, params={"xi": 0.1}, cdf=cdf)
    data = {"x": x, "y": law(x).rvs(random_state=rng)}
    return jg.gam([f"y ~ {terms}", "~ 1"], data, family=family), 0.99, law(AT).ppf(0.99), 0.1


def trend_level(rng, x):
    return return_level(rng, x[:100], "x")


def tail_level(rng, x):
    def law(x):
        return stats.genpareto(0.3, scale=np.exp(np.sin(6 * x) / 2))

    def cdf(y, eta, xi):
        return 1 - (1 + xi * y / jnp.exp(eta)) ** (-1 / xi)

    family = jg.Family(pareto, params={"xi": 0.1}, cdf=cdf)
    fit = jg.gam("y ~ s(x)", {"x": x, "y": law(x).rvs(random_state=rng)}, family=family)
    return fit, 0.999, law(AT).ppf(0.999), 0.3


def centile(rng, x):
    def value(x, z):
        return (17 + 2 * np.sin(6 * x)) * (1 - 0.08 * np.exp(x / 2) * z) ** -1

    def cdf(y, eta):
        return ndtr(((y / eta[0]) ** eta[2] - 1) / (eta[2] * jnp.exp(eta[1])))

    data = {"x": x, "y": value(x, rng.normal(size=len(x)))}
    fit = jg.gam(["y ~ s(x)", "~ s(x)", "~ 1"], data, family=jg.Family(box_cox, cdf=cdf))
    return fit, 0.97, value(AT, stats.norm.ppf(0.97)), None


def censored_time(rng, x):
    def law(x):
        return stats.weibull_min(1.5, scale=30 * np.exp(np.sin(6 * x) / 2))

    def cdf(y, eta, log_shape):
        return -jnp.expm1(-((y / jnp.exp(eta)) ** jnp.exp(log_shape)))

    time, end = law(x).rvs(random_state=rng), rng.exponential(60, len(x))
    data = {"x": x, "time": np.minimum(time, end), "event": time < end}
    family = jg.Family(weibull, params={"log_shape": 0.0}, cdf=cdf)
    fit = jg.gam("Surv(time, event) ~ s(x)", data, family=family)
    return fit, 0.9, law(AT).ppf(0.9), np.log(1.5)


def gamma_centile(rng, x):
    def law(x):
        return stats.gamma(3, scale=np.exp(np.sin(6 * x)))

    data = {"x": x, "y": law(x).rvs(random_state=rng)}
    return jg.gam("y ~ s(x)", data, family=jg.families.Gamma("log")), 0.03, law(AT).ppf(0.03), None


def covered(scenario, seed: int) -> tuple[float, float]:
    """The share of the quantile's band that covers, and whether the parameter's does."""
    rng = np.random.default_rng(seed)
    fit, q, truth, parameter = scenario(rng, rng.random(500))
    band = fit.quantile({"x": AT}, q)
    share = np.mean((band.lower <= truth) & (truth <= band.upper))
    if parameter is None:
        return share, np.nan
    (estimate,), (se,) = fit.params.values(), fit.params_se.values()
    return share, abs(estimate - parameter) <= 1.96 * se


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    runs = parser.parse_args().runs
    warnings.simplefilter("ignore", jg.FitWarning)
    for scenario in (return_level, trend_level, tail_level, centile, censored_time, gamma_centile):
        quantile, parameter = np.mean([covered(scenario, seed) for seed in range(runs)], axis=0)
        print(
            f"{scenario.__name__:14} quantile {quantile:.1%}  parameter {parameter:.1%}", flush=True
        )


if __name__ == "__main__":
    main()
