"""Gaussian models, each given by its bond volatility."""
