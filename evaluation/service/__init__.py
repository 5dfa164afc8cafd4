"""What the service targets and the frontier are made of."""
