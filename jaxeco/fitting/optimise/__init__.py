"""From many starts to the best optimum."""
