"""Read QuantLib curves, indexes, schedules, coupons and smiles into arrays."""
