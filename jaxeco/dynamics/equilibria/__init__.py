"""Where the rates vanish, and whether that is stable."""
