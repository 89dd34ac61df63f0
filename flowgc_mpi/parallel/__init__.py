"""The communicator, the launcher, threads and random streams."""
