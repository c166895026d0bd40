"""What a fit minimises: losses, scales and penalties, evaluated for many thetas at once."""
