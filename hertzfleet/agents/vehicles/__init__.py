"""Vehicles and loads: where their stays come from, their bounds, and following a signal."""
