"""The solvers. Each minimises a `Task`, and knows nothing of lumping, of names or of V_sup.

A solve has two sides. A *method* proposes controls that are constant on each step of a grid, and
`evaluation` finds what they truly cost: that is the upper end of the `Bracket`. The *bounds* prove
the lower end. A fault in a search can thus make an answer worse, but not wrong.

task          What goes in (`Task`) and what comes out (`Controls`, `Result`).
dispatch      The table of methods, and `run`, where every solve starts.
robust        A task whose matrix is an adversary, posed as a convex one in u alone.
methods/      The searches: costate, conditional gradient, dual, projected gradient, shooting.
bounds/       The proofs: the tangent of a convex cost, its Lagrangian, the ranges of the outputs.
evaluation    The true cost of given controls; `violations` does the same for the constraints.
bracket       The best value and the best bound so far, and whether they are close enough.
grid          The first control grid, and finer ones; `timeline` finds the jumps that they hold.
hamiltonian   The best input against a given costate.
starts        Controls to start a search from.
relaxation    A finite control set as time shares of its points, and back.
epigraph      The kinks of a convex expression as further variables.
integration/  Sweeps of the state and the costate, and quadrature.
"""
