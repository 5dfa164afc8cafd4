"""Approximate value iteration with a small network, for problems of any kind and size."""
