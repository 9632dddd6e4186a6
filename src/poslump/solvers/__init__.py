"""The solvers. Each takes a minimisation task and knows nothing of lumping."""
