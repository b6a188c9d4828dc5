"""Plans by backward induction over the looks and the sum of the readings, where that sum is sufficient."""
