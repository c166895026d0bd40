"""Minimisation of a batch loss over Theta: local descent, scans, grids and branching."""
