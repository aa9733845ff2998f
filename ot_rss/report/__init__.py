"""The HTML page for someone who checks a study."""
