"""The long run of a model with noise: who is left, and averages over their stationary law."""
