"""Stopping, simulation and baselines."""
