"""What the user holds: the algorithms, the loop and the result."""
