"""Where a run is made: in this process, on workers, on an executor or on Slurm."""
