"""Belief → the worth of each move."""
