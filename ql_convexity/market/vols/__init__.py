"""QuantLib's volatility structures, read as smiles."""
