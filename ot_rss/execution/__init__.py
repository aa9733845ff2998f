"""Calling the model: in this process, on workers or on an executor."""
