"""A program's KKT conditions: their kernels, their check, Newton steps on them, and slopes."""
