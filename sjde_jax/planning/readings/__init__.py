"""Plans that stop on the readings."""
