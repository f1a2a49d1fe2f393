"""Prices from one rate's smile, with no model of the curve."""
