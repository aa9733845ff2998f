"""The shell command, which checks and runs a TOML file, reads a study file, and cancels its jobs."""
