"""Prove a global minimum of the risk by branching on theta alone."""
