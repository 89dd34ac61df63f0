"""Other codes' fields, made into a run."""
