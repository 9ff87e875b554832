"""Proves layered controllers correct."""

__version__ = "0.1.0"
