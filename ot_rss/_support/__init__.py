"""Small tools that every layer uses: validation, names, conversions, display and the tuned numbers."""
