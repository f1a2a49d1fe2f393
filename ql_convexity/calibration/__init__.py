"""Fit parameters to what the market quotes."""
