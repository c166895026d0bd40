"""Fits, and what an analyst does with them: inference, comparison, groups, storage and plots."""
