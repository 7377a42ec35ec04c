"""What a problem is, what a solution is, and what either is worth."""
