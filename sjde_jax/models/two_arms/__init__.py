"""Binomial and Poisson counts in two arms."""
