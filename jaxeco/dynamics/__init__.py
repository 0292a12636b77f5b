"""What one member does: its trajectory, its equilibria and its attractor."""
