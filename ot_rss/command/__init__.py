"""The shell command, which reads a study file."""
