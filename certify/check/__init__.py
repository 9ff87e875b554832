"""The trusted checker: one file per proof rule."""
