"""Cheap stand-ins for the model, on arrays."""
