"""What a start leads to in the long run: a point, a cycle or aperiodic motion."""
