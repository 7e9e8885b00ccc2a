"""The kernel that paints triangles into an image."""

import math
from typing import Any

from fvi.linalg.jit import kernel


@kernel
def paint(image: Any, pixels: Any, triangles: Any, values: Any) -> None:
    """Interpolate each triangle's three values at the pixels that it covers.

    `pixels` holds the nodes' positions, in units that put pixel centres at whole numbers.
    """
    height, width = image.shape
    for t in range(len(triangles)):
        x0, y0 = pixels[triangles[t, 0]]
        x1, y1 = pixels[triangles[t, 1]]
        x2, y2 = pixels[triangles[t, 2]]
        area = (x1 - x0) * (y2 - y0) - (x2 - x0) * (y1 - y0)
        left, right = math.ceil(min(x0, x1, x2) - 1e-9), math.floor(max(x0, x1, x2) + 1e-9)
        bottom, top = math.ceil(min(y0, y1, y2) - 1e-9), math.floor(max(y0, y1, y2) + 1e-9)
        v0, v1, v2 = values[t]
        for row in range(max(bottom, 0), min(top + 1, height)):
            for column in range(max(left, 0), min(right + 1, width)):
                a = ((column - x0) * (y2 - y0) - (x2 - x0) * (row - y0)) / area
                b = ((x1 - x0) * (row - y0) - (column - x0) * (y1 - y0)) / area
                if min(a, b, 1 - a - b) >= -1e-9:
                    image[row, column] = v0 + a * (v1 - v0) + b * (v2 - v0)
