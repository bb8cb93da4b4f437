"""Scorers, which give each possible move a score from a belief."""
