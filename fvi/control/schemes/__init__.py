"""Schemes, which turn a continuous system into a step and a cost for each cell."""

from fvi.control.schemes.base import Scheme
from fvi.control.schemes.euler import Euler
from fvi.control.schemes.exact import Exact
from fvi.validation import unknown_name

_SCHEMES = {scheme.name: scheme for scheme in (Euler(), Exact())}


def scheme_named(name: object) -> Scheme:
    """The scheme for a `scheme=` argument."""
    if not isinstance(name, str) or name not in _SCHEMES:
        raise unknown_name("scheme", name, _SCHEMES)
    return _SCHEMES[name]
