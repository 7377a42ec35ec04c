"""The solvers. They see a problem only through `Model`, whose symbols they use."""
