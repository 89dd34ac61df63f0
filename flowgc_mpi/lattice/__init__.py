"""Geometry, the distributed gauge field and its observables."""
