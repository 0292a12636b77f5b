"""What one member does in the long run: equilibria, cycles, aperiodic motion, and their stability."""
