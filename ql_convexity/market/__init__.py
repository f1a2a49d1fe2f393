"""Curves, the rates that they forecast, QuantLib's volatility structures and smile surfaces."""
