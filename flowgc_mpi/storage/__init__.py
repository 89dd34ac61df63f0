"""The files of a run, and the formats of other codes."""
