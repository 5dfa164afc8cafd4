"""A Matplotlib figure that a notebook shows, though pyplot has never set up its display."""

import io

from matplotlib.figure import Figure


class ShownFigure(Figure):
    def _repr_png_(self) -> bytes:
        output = io.BytesIO()
        self.savefig(output, format="png", dpi=100)
        return output.getvalue()
