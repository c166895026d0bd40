"""The logarithmic barrier problem, whose solution is a smooth stand-in for one that jumps."""
