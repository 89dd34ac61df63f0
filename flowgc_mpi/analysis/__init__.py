"""Errors, fits and plots."""
