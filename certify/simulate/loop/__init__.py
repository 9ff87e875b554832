"""Simulate a single loop, and look for a run that breaks one of its limits."""

from certify.simulate.loop.run import run_loop
from certify.simulate.loop.worst import find_loop_counterexample, worst_loop_scenarios

__all__ = ["find_loop_counterexample", "run_loop", "worst_loop_scenarios"]
