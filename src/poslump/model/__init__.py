"""What the user states: system, control sets, cost and problem; and simulation."""
