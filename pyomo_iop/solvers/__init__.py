"""Hand a Pyomo model to a solver, and report how the solve ended."""
