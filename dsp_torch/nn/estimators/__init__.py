"""Estimators, which update a belief with readings."""
