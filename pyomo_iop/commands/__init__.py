"""What the commands of ``pyomo-iop`` do."""
