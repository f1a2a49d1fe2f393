"""Books of trades, and their sensitivities."""
