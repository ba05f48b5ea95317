"""What a fit reports: estimates, bands, diagnostics, the summary and plots."""
