"""Derivatives by quoted volatilities."""
