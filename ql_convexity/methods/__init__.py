"""The mathematics, on year fractions and arrays. Nothing here imports QuantLib."""
