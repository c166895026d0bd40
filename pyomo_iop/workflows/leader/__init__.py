"""The leader's problem: its goal, a proof where responses are piecewise affine, and a search."""
