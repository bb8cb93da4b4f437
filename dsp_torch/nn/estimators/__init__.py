"""Readings → belief."""
