"""The test of the error bars: pulls over many independent ensembles."""
