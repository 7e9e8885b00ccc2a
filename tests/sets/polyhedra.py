"""Polyhedra that are built around a known answer."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

import fvi


def differences(size):
    return (sp.eye_array(size - 1, size, k=1) - sp.eye_array(size - 1, size)).tocsr()


def weights_of(space):
    return space.comm.concatenate(np.broadcast_to(space.weights, space.local_size))


@dataclass
class Planted:
    """A polyhedron with a point x, and the normal there that the given multipliers make."""

    data: dict
    x: np.ndarray
    normal: np.ndarray
    equality: np.ndarray
    inequality: np.ndarray

    def on(self, space):
        return fvi.sets.Polyhedron(space, **self.data)


def planted(space, count, *, seed=0, unit=1.0, spread=0):
    """Banded rows, or dense ones if they are few, each in units of up to 10^±spread.

    Each row has an unknown of its own that is off the bounds, so the multipliers are unique.
    """
    random, size = np.random.default_rng(seed), space.size
    if count < 10:
        rows = sp.csr_array(random.normal(size=(count, size)))
    else:
        rows = sp.csr_array(
            sum(sp.eye_array(size, k=k) * random.uniform(-1, 1, size) for k in (-1, 1))
            + 3 * sp.eye_array(size)
        )[0 : 2 * count : 2]
    scales = 10.0 ** random.uniform(-spread, spread, count)
    rows = (sp.diags_array(scales) @ rows).tocsr()
    bound = random.choice([-1, 0, 0, 1], size) * (np.arange(size) % 2)
    x = unit * np.where(bound, bound, random.uniform(-0.9, 0.9, size))
    weights, equations = weights_of(space), count // 3
    slack = (np.arange(count) >= equations) & (random.random(count) < 0.5)
    multipliers = unit * random.uniform(0.5, 2, count) * ~slack / scales
    multipliers[:equations] *= random.choice([-1, 1], equations)
    sides = rows @ (weights * x) + slack * 0.1 * unit * (abs(rows) @ weights)
    data = {
        "A_eq": rows[:equations],
        "b_eq": sides[:equations],
        "A_ub": rows[equations:],
        "b_ub": sides[equations:],
        "lower": -unit,
        "upper": unit,
    }
    normal = multipliers @ rows + unit * bound * random.uniform(0.5, 2, size)
    return Planted(data, x, normal, *np.split(multipliers, [equations]))


#: Cells and rows that lead to each way of projecting.
SHAPES = {"dense": (40, 15), "few rows": (500, 6), "sparse": (700, 300)}
