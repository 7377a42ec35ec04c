"""Arrays, pytrees and small numerical tools. Knows nothing of operators."""
