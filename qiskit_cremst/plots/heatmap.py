"""What all pictures of matrices share: the colour bar, and numbers in the cells."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.image import AxesImage

_LUMINANCE = (0.299, 0.587, 0.114, 0)


def add_colorbar(ax: Axes, image: AxesImage, label: str) -> Colorbar:
    """A bar as high as the image. It is part of ``ax``, so it fits into any figure."""
    rows, columns = image.get_size()
    scale = rows / columns
    bar = ax.inset_axes((1 + 0.04 * scale, 0, 0.04 * scale, 1))
    return ax.figure.colorbar(image, cax=bar, label=label)


def write_cells(
    ax: Axes,
    image: AxesImage,
    values: np.ndarray,
    digits: int,
    font: float,
    errors: Mapping[tuple[int, int], float] | None = None,
) -> None:
    """Write each value that is not NaN into its cell, in black or white, above any error."""
    dark = image.to_rgba(np.nan_to_num(values)) @ _LUMINANCE < 0.5
    for row, column in np.argwhere(~np.isnan(values)):
        error = (errors or {}).get((row, column))
        ax.text(
            column,
            row,
            f"{values[row, column]:z.{digits}f}".replace("-", "−")
            + ("" if error is None else f"\n±{error:.{digits}f}"),
            color="white" if dark[row, column] else "black",
            fontsize=font,
            ha="center",
            va="center",
        )
