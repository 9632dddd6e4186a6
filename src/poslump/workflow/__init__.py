"""The jobs that join the layers: solve, verify, compare, reach and survey."""
