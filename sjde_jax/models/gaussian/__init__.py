"""Gaussian models and their shared algebra."""
