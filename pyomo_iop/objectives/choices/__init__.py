"""Losses for observed choices, whose costs are affine in theta."""
