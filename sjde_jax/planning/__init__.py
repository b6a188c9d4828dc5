"""From target operating points to weights, alpha and sample counts."""
