"""What simulations share: the state of a model, its paths, and standard errors."""
