"""The study file, its lock and its migrations, and tables in and out."""
