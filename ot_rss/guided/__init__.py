"""The guided method, whose steps are under "How guidance works" in the manual, and the Sobol' indices of a study."""
