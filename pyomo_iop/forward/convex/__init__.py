"""The route for continuous convex programs. Start at ``engine.py``."""
