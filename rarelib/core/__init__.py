"""Private machinery shared by every estimator: results, the runner, diagnostics, tilting."""
