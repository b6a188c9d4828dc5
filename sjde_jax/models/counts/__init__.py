"""Counts: successes in trials, and events in an exposure."""
