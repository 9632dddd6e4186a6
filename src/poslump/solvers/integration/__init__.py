"""The compiled integrator that the solvers share, for the state and for the costate."""
