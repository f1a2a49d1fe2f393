"""What the families share: descriptions of rates and payoffs, and integration rules."""
