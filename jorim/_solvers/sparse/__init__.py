"""The optimal update on a fixed sparsity pattern, with or without a term of low rank."""
