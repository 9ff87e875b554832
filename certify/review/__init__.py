"""The gate, gain maps and tuning."""
