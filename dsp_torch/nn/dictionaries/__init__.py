"""How the paper's estimator updates its atoms."""
