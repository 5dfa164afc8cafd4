"""The parts of ``read_sales``: a file as cells, its layout, and its dates and numbers."""
