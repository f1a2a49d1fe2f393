"""Feed results back into QuantLib, and work around what its Python wheel lacks."""
