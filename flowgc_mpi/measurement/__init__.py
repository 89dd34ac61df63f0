"""Measuring one field, or the saved fields of a run."""
