"""Plans that stop on the readings: training paths, the regression, the search for a boundary, and its bound."""
