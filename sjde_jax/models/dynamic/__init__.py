"""Gaussian models whose x drifts, or whose noise is correlated in time."""
