"""Searches that follow slopes: of the objective itself, or of a smooth stand-in for it."""
