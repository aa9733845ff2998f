"""From a user's function or distribution to one that the package can use."""
