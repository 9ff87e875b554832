"""The package's version, where any module can read it without importing the rest."""

VERSION = "0.1.0"
