"""What policies are built from: compiled rules, and searches over their parameters."""
