"""Seeded problems with a planted answer, in any units of x, of F and of the domain."""

from typing import NamedTuple

import numpy as np

import fvi
from fvi.operators import Affine, Fredholm, Function, Pointwise, Volterra
from fvi.sets import Ball, Box, HalfSpace, Hyperplane, Polyhedron, Product, Simplex


class Units(NamedTuple):
    x: float = 1.0
    F: float = 1.0
    length: float = 1.0

    @classmethod
    def drawn(cls, seed):
        """Each from 1e-12 to 1e12, with the ends of that range as likely as the rest."""
        return cls(*10 ** np.random.default_rng([seed, 1]).uniform(-20, 20, 3).clip(-12, 12))


PLAIN = Units()
SETS = ["free", "orthant", "box", "ball", "simplex", "half-space", "hyperplane", "polyhedron"]


def planted(kind, space, units, draw):
    """A set, a point on its boundary, and a value of F that makes that point a solution."""
    n, a = space.size, units.x
    x, push = draw.uniform(0.2, 1, n), np.zeros(n)
    held, normal = np.arange(n) % 3 == 1, draw.uniform(0.5, 1, n)

    def inner(u, v):
        return space.inner(space.vector(u), space.vector(v))

    if kind in ("orthant", "box", "simplex", "polyhedron"):
        x[held], push[held] = 0, draw.uniform(0.1, 1, held.sum())
    if kind == "free":
        return Box(space), x, push
    if kind == "orthant":
        return Box(space, 0), x, push
    if kind == "box":
        x[0], push[0] = 2, -0.5
        return Box(space, 0, 2 * a), x, push
    if kind == "ball":
        return Ball(space, a * np.sqrt(inner(x, x))), x, -0.7 * x
    if kind == "simplex":
        return Simplex(space, a * inner(x, np.ones(n))), x, push + 3
    level = a * inner(normal, x)
    if kind == "polyhedron":
        rows = {"A_ub": [normal, -np.ones(n)], "b_ub": [level, 0]}
        return Polyhedron(space, **rows, lower=0), x, push - normal
    return (HalfSpace if kind == "half-space" else Hyperplane)(space, normal, level), x, -normal


def general(seed, units=PLAIN, kind=None):
    """A strongly monotone problem in a few unknowns, and its answer for x of size 1."""
    draw = np.random.default_rng(seed)
    n, kind = int(draw.integers(2, 12)), kind or SETS[seed % len(SETS)]
    E = fvi.Euclidean(n)
    C, answer, push = planted(kind, E, units, draw)
    if draw.random() < 0.2:
        other, more, pressed = planted("simplex", fvi.Euclidean(3), units, draw)
        C, answer, push = Product(C, other), np.append(answer, more), np.append(push, pressed)
        n += 3
    root, skew = draw.normal(size=(2, n, n))
    A, bend = root @ root.T / n + 0.3 * np.eye(n) + skew - skew.T, draw.choice([0, 1, 3])

    def F(x):
        d = x / units.x - answer
        return units.F * (A @ d + np.sinh(bend * d) + push)

    def derivative(x):
        slopes = bend * np.cosh(bend * (x / units.x - answer))
        return units.F / units.x * (A + np.diag(slopes))

    return fvi.VI(Function(C.space, F, derivative if draw.random() < 0.5 else None), C), answer


def integral(seed, units=PLAIN, kind=None, cells=40, derivative=True, symmetric=False, coupling=2):
    """An integral equation on a graded mesh, which runs on any number of ranks."""
    draw = np.random.default_rng(seed)
    H = fvi.L2(0, units.length, cells, grading=1.5)
    C, answer, push = planted(kind or SETS[seed % len(SETS)], H, units, draw)
    a = units.x
    slope = (lambda x: (1 + 1 / (1 + (x / a) ** 2)) / a) if derivative else None
    local = Pointwise(H, lambda x: x / a + np.arctan(x / a), slope)
    wave = H.vector(lambda t: np.cos(3 * t / units.length))
    kernel = Fredholm(H, [(wave, wave)]) if symmetric else Volterra(H)
    smooth = local + coupling / (a * units.length) * kernel if coupling else local
    return fvi.VI(units.F * (smooth - smooth(a * answer) + push), C), answer


def selecting(seed, units=PLAIN):
    """Least squares with a null space, and the solution nearest to a point."""
    draw = np.random.default_rng(seed)
    rows, sides = draw.normal(size=(3, 7)), draw.normal(size=3)
    point = draw.normal(size=7) * (seed % 3 > 0)
    E = fvi.Euclidean(7)
    F = Affine(E, units.F / units.x * rows.T @ rows, -units.F * rows.T @ sides)
    outer = Affine(E, units.length / units.x, -units.length * point)
    select = ["minimum-norm", units.x * point, outer][seed % 3]
    return fvi.VI(F, Box(E), select), point + np.linalg.pinv(rows) @ (sides - rows @ point)


def miss(result, answer, units):
    """The largest error of an entry, for x of size 1."""
    return np.abs(result.x.gather() / units.x - answer).max()
