"""A method has the same colour in every figure."""

import zlib
from collections.abc import Iterable
from typing import Any

from fvi.methods.registry import named_methods
from fvi.plots.style import COLOURS

_OWN_COLOURS = {
    "inertial-projection-contraction": COLOURS[0],
    "minimum-norm-subgradient-extragradient": COLOURS[1],
    "multi-parameter-projection": COLOURS[2],
    "mann-subgradient-extragradient": COLOURS[3],
    "inertial-hyperplane": COLOURS[4],
    "relaxed-inertial-subgradient-extragradient": COLOURS[5],
    "auto": COLOURS[6],
    "extragradient": COLOURS[7],
}
#: The other methods share these, and differ from the above by their broken lines.
_SHARED_COLOURS = ("#AA4499", "#44AA99", "#332288", "#999933", "#8C510A", "#882255", "#117733")
_DASHES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3)))


def method_styles(methods: Iterable[str]) -> dict[str, dict[str, Any]]:
    """For each method's name, the `color` and `linestyle` that the studies draw it with.

    The colour depends on the name alone, without any parameters, and no two share both.
    """
    chosen: dict[str, dict[str, Any]] = {}
    others = [name for name in named_methods() if name not in _OWN_COLOURS]
    for method in dict.fromkeys(methods):
        name = method.partition("(")[0]
        place = others.index(name) if name in others else zlib.crc32(ascii(name).encode())
        shared = _SHARED_COLOURS[place % len(_SHARED_COLOURS)]
        colour = _OWN_COLOURS.get(name, shared)
        turn = sum(style["color"] == colour for style in chosen.values()) + (colour == shared)
        chosen[method] = {"color": colour, "linestyle": _DASHES[turn % len(_DASHES)]}
    return chosen
