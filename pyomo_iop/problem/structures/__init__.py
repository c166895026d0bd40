"""Disjunctions, logic, ordered sets and arcs, restated as rows that binaries can switch off."""
