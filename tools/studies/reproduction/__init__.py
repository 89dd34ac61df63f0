"""The runs, tables and figures of tools/reproduce.py."""
