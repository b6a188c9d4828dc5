"""The weights, and the one estimator and detector that every model shares."""
