"""The loop: planning runs, making them, storing them, and deciding when to stop."""
