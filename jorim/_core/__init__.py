"""Arrays, pytrees, compilation and memory limits. Knows nothing of linear algebra."""
