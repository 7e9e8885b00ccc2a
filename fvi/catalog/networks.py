"""Equilibrium flows in networks."""

from typing import Any

import numpy as np

from fvi.catalog.common import HIEU_MUU_QUY, THONG_VUONG_ANH_MUU, Select
from fvi.catalog.registry import register
from fvi.operators import Affine, Function
from fvi.problem import VI
from fvi.sets import Polyhedron, Simplex
from fvi.spaces import Euclidean
from fvi.validation import Array

_ARCS = ((0, 1), (0, 2), (1, 3), (1, 4), (2, 3), (2, 4), (3, 5), (4, 5))

_PATHS = ((1, 6), (3, 8), (2, 7), (2, 5, 8), (2, 4, 6))
#: For each road: the slope of its cost, the cost when empty, the slope in a jam, and the capacity.
_ROADS = (
    (1.0, 100, 10, 100),
    (1.1, 120, 11, 120),
    (0.9, 80, 9, 80),
    (0.1, 150, 8, 150),
    (0.1, 70, 11, 70),
    (0.7, 140, 12, 210),
    (1.2, 150, 13, 150),
    (0.6, 160, 14, 250),
)
_DEMAND = 1000
_USES = np.array([[road in path for path in _PATHS] for road in range(1, 9)], dtype=float)
_FREE, _EMPTY, _JAMMED, _CAPACITY = np.array(_ROADS).T


@register("network-flow")
def network_flow(*, select: Select = None) -> VI:
    """Flow through six nodes and eight arcs with capacities; one balance row is redundant.

    Args:
        select: As for `VI`.
    """
    space, nodes = Euclidean(len(_ARCS)), np.eye(6)
    incidence = np.column_stack([nodes[head] - nodes[tail] for tail, head in _ARCS])
    capacity = [2, 1, 1, 1, 1, 1, 2, 2]
    return VI(
        Affine(space, [5.5, 1, 2, 3, 4, 50, 3.5, 1.5]),
        Polyhedron(space, A_eq=incidence, b_eq=[-2, 0, 0, 0, 0, 2], lower=0, upper=capacity),
        select,
        start=1,
        solution=np.array([565, 565, 89, 476, 500, 65, 589, 541]) / 565,
        name="network-flow",
        source=f"{THONG_VUONG_ANH_MUU}, Section 5.2",
    )


@register("traffic")
def traffic(*, select: Select = None) -> VI:
    """Wardrop equilibrium of five paths over eight roads that jam.

    Args:
        select: As for `VI`.
    """
    space = Euclidean(len(_PATHS))
    # At equilibrium all paths cost the same, and the same roads jam as at this point.
    near = np.array([340.0, 340, 280, 30, 10])
    system = np.block([[_slopes(near), -np.ones((5, 1))], [np.ones(5), 0]])
    solution = near + np.linalg.solve(system, np.append(-_costs(near), 0))[:5]
    return VI(
        Function(space, _costs, _slopes, is_gradient=True),
        Simplex(space, _DEMAND),
        select,
        start=_DEMAND / 5,
        solution=solution,
        name="traffic",
        source=f"{HIEU_MUU_QUY}, Example 1",
    )


def _costs(u: Array) -> Any:
    flow = _USES @ u
    return _USES.T @ (_EMPTY + _FREE * flow + (_JAMMED - _FREE) * np.maximum(flow - _CAPACITY, 0))


def _slopes(u: Array) -> Any:
    return _USES.T * np.where(_USES @ u > _CAPACITY, _JAMMED, _FREE) @ _USES
