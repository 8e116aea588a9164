"""Each kind of step is a generator of states. ``corrective`` puts them in order."""
