"""Scenarios, the clock, actors and run folders."""
