"""Floating-point searches for witnesses. Nothing here is trusted."""
