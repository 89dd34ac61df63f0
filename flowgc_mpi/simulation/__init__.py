"""The run loop, with its checkpoints and resuming."""
