"""Files, units and expressions to a validated design."""
