"""Local scoring, its additive solvers and smoothness selection. All of it is pure JAX."""
