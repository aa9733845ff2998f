"""The state of a study, and which point comes next: plain or guided."""
