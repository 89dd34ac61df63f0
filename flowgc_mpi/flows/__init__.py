"""Normalising flows that propose the links of a domain, and their training."""
