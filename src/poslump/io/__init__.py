"""Reading and writing models and problems.

`reading` hands a file to one of the `formats`, or a Python object to `objects`. Either returns a
`RawModel` (see `interface`), which `assembly` turns into a `PCS`. Reactions get there through
`rates`, and N through `inputs`. `problem_file` reads TOML on top of that, and `writing` hands a
system to a format. `parsing`, `files`, `limits` and `wording` serve them all.
"""
