"""Join a trade that can end early with a pricer, and value its rights."""
