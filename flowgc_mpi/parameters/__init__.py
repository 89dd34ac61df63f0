"""What a user may set: the options with their checks, run files, and the layouts that each algorithm can run."""
