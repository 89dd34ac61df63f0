"""The chiral and continuum limits, against the exact results of the Schwinger model."""
