"""The smoother protocol, then one smoother to a file. All of it is pure JAX."""
