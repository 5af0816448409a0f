"""Run by ./dev cluster test, in a network namespace."""
