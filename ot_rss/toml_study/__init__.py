"""The study that a TOML file describes."""
