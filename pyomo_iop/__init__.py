"""Inverse optimization with noisy data, on Pyomo models."""
