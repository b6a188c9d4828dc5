"""Intervals, estimates and p-values that allow for when a plan stopped."""
