"""A problem as products with S and F, their costs, and simpler problems in its place."""
