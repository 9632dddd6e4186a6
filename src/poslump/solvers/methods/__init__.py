"""The searches. Each has a `solve` that `dispatch.METHODS` lists, with the tasks that it takes.

costate                A cost that is linear in the state: one backward sweep gives the optimum.
uniformised            The same for Markov chains, in far fewer products.
outer_approximation    A concave final cost of a few outputs, by polytopes around the reachable set.
convex/                The dual: a convex task with constraints, holds or kinks, at any size.
conditional_gradient/  Any cost without constraints, at any size, by mixing trajectories.
projected_gradient     Inputs that multiply the state, without constraints, at any size.
shooting/              Everything, at small sizes: direct multiple shooting, by PIQP or IPOPT.

zero_horizon           Only the final input is left to choose.
descent                The best controls on one grid: each stage of the projected gradient, and the
                       last of the costate and the conditional gradient on a grid that is fixed.
value_sweeps           A linear cost for many initial states and horizons at once.
simplex                The small quadratic program over the weights of a convex combination.
"""
