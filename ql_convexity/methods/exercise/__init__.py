"""Rights to end a trade early, valued by backward induction on a model's state."""
