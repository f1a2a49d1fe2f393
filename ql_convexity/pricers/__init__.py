"""Join adapters, models and methods into calculators."""
