"""Read a Pyomo model once into f, g, h, the set of unknowns, and their structure."""
