"""What the runs of a study say: estimates, reliability, what-ifs, messages and graphs."""
