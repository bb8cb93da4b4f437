"""Baselines, as estimators and scorers for the one loop. They take one run at a time."""
