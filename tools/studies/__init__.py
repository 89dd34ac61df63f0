"""The studies whose results the manual shows, and the scripts that draw its figures."""
