"""SymPy derivations: closed loop, error coordinates, constraint rows and mismatch."""
