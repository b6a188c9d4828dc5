"""Stopping rules, one kind to a file."""
