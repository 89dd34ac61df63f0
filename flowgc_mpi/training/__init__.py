"""Training a coupling flow."""
