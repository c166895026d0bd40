"""An estimate, with its summary, its pictures and its file."""
