"""The kinds of fermions, and their Dirac operator: its determinant, its inverse and its force."""
