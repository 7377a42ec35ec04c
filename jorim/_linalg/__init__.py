"""Small factorisations, Krylov methods and eigensolvers. Knows nothing of operators."""
