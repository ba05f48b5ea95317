"""The covariance, traces and tests, from the loop's final state. All of it is pure JAX."""
