"""Cases that have no solution: the proofs, and the reasons in words."""
