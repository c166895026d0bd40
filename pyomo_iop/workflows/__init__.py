"""What users call: estimation, groups, comparison and cross-validation."""
