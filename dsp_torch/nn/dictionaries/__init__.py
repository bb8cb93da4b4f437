"""How the paper's estimator renews its atoms."""
