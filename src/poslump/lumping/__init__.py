"""Reducing a system to y = L x without changing any optimal value.

`lumping.Lumping` holds L and the reduced system, which `quotient` builds and `names` labels;
`lifting` maps the controls both ways, and `reactions` adds what a system of rates needs.
`minimal.lump` finds the smallest proper L, with `weights` for inputs that multiply the state.
`checking` tests a user's L, and `linear` is the paper's algorithm. The work is done in `partition`
(floats), `exact` (rationals) and `per_state` (many outputs in turn), which see a system only as the
plain record of `data`.
"""
