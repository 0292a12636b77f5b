"""What a model says of its randomness: environments and white noise."""
