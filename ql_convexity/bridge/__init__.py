"""Feed results back into QuantLib: live quotes, carriers, legs and helpers."""
