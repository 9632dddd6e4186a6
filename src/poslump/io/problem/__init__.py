"""The parts of the TOML problem file."""
