"""The conventions of indexes, and their forwards as arrays."""
