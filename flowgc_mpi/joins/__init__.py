"""The factorisation by joins. It knows regions and their ports, and no physics."""
