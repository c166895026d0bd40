"""Solutions that are not unique: find them, and move within the optimal set."""
