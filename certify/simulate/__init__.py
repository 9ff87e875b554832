"""The sanity check and the counterexample search. Nothing here proves anything."""
