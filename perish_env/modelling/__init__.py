"""How a `Model` is compiled, explored, solved and run."""
