"""Rewrite a problem into an easier one, and map the answer back."""
