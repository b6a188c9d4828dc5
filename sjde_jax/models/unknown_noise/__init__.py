"""A Gaussian model whose noise level, and perhaps some coordinates of x, are unknown and of no interest."""
