"""The Cheyette model, whose volatility depends on the level of rates."""
