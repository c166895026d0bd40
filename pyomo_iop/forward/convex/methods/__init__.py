"""Ways to find a candidate solution, a file each. The engine checks every candidate."""
