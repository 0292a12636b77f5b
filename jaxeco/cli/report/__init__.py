"""A first look at a model, as one web page."""
