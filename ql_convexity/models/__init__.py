"""Volatility structures whose live parameters freeze into the values `methods` takes."""
