"""Statistics, posteriors and sampling. Models know nothing of weights."""
