"""Reading a study file from a shell: the command, and its HTML report."""
