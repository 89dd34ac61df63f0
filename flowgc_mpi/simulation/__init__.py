"""Parameters, the run loop, stopping and resuming."""
