"""Time jaxgam beside its peers: ``python -m experiments.benchmark --help``."""
