"""Filtering and smoothing under a `Prior`."""
