"""Which column of a table of sales is which: by structure first, and then by the words of its heading."""
