"""Linear algebra and one-dimensional searches, in pure JAX."""
