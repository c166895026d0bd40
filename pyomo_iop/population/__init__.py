"""Unknowns that differ between agents: one likelihood, integrated over each agent's draw."""
