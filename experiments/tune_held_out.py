"""Tune smoothness on a held-out loss of your own, by gradients through the fit."""

import jax
import jax.numpy as jnp
import optax

import jaxgam as jg
from experiments import simulate


def tune(steps: int = 60) -> tuple[jax.Array, list[float]]:
    """The tuned lam, and the held-out loss at each step."""
    data, _ = simulate.additive(1000, 3, seed=0, family="poisson")
    design, y = jg.design("~ s(x0) + s(x1) + s(x2)", data), jnp.asarray(data["y"])
    training = jnp.arange(1000) < 600  # the other rows get weight 0, and are still predicted

    def held_out_loss(log_lam: jax.Array) -> jax.Array:
        state = jg.core.local_scoring(design, y, "poisson", jnp.exp(log_lam), training)
        return jnp.mean(optax.huber_loss(jnp.exp(state.eta), y), where=~training)

    optimiser, log_lam, losses = optax.adam(0.3), jnp.full(3, 2.0), []
    memory, gradient = optimiser.init(log_lam), jax.jit(jax.value_and_grad(held_out_loss))
    for _ in range(steps):
        loss, slope = gradient(log_lam)
        update, memory = optimiser.update(slope, memory)
        log_lam = optax.apply_updates(log_lam, update)
        losses.append(float(loss))
    return jnp.exp(log_lam), losses


if __name__ == "__main__":
    with jax.enable_x64(True):
        lam, losses = tune()
    print(f"held-out loss {losses[0]:.4f} -> {losses[-1]:.4f} at lam = {lam}")
