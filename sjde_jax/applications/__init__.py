"""Cognitive radio and power grids, as thin layers over the core."""
