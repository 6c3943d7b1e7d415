"""Feeders, their linear model and limits, and the AC check."""
