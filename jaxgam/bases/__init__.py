"""Each kind of term on the host: its knots or grid, its values at new x, and its smoother."""
