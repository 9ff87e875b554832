"""Simulate a layered design: its own nonlinear plant, its governor law and its planner."""
