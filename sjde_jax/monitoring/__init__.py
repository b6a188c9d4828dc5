"""Monitors for a change at an unknown time."""
