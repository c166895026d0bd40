"""The one interior-point loop, and the systems of equations that it runs on."""
