"""Covariance, bands, tests and diagnostics, computed on first use."""
