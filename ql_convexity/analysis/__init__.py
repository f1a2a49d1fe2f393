"""Tools on top of the pricers: books, calibration, reports and the cross-check."""
