"""Approximate value iteration with a small network, for problems too large to list their states."""
