"""The estimation problems as plain Pyomo models, a file per formulation."""
