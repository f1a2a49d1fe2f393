"""The cross-check, and its simulation on QuantLib's own process."""
