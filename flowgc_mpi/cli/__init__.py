"""The flowgc command."""
