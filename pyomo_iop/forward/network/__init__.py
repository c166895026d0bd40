"""Shortest paths and assignments, recognised in the rows of a linear program."""
