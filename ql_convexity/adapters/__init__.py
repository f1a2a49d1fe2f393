"""Read QuantLib's coupons and instruments into the terms of `products`."""
