"""Where a run is made: in this process, on workers or on an executor."""
