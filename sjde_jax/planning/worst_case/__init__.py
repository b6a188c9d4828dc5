"""Bounds on the error at every stated value of x."""
