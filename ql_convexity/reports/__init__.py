"""Tables, plots and the cross-check."""
