"""What is paid: the terms of coupons, structured legs, and futures contracts and their codes."""
