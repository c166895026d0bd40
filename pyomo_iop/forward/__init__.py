"""Solve, project and differentiate thousands of forward problems at once."""
