"""Every pair of family, term, kind of weights and entry point, held to the same invariants."""
