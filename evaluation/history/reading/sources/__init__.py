"""From each kind of file, and from a data frame, to a ``Table``."""
