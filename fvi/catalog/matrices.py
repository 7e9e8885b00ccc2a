"""Affine problems with random dense matrices."""

import numpy as np

from fvi import limits
from fvi.catalog.common import HIEU_MUU_QUY, SHEHU_IYIOLA, THONG_ANH_DUNG_LINH, Select, generator
from fvi.catalog.registry import register
from fvi.linalg.types import VectorLike
from fvi.operators import Affine
from fvi.problem import VI, Selection
from fvi.sets import Box, Polyhedron
from fvi.spaces import Euclidean
from fvi.validation import Array, flag, integer


@register("harker-pang-box")
def harker_pang_box(
    *,
    size: int = 50,
    seed: int = 0,
    shift: VectorLike = 0,
    select: Select = None,
    unit_uniform: bool = False,
) -> VI:
    """A positive definite, unsymmetric matrix over x ≥ −1. The answer is 0.

    Args:
        size: The dimension.
        seed: Chooses the matrix.
        shift: Moves the operator, the set, the start and the answer by this vector.
        select: As for `VI`.
        unit_uniform: Draws the data from uniform(0, 1), which the paper's tables fit, and not from
            the normal distribution that it states.
    """
    space, random = _dense_space(size), generator(seed)
    draw = random.uniform if flag("unit_uniform", unit_uniform) else random.normal
    N, S = draw(size=(2, space.size, space.size))
    M = _harker_pang(N, S, np.abs(draw(size=space.size)))
    s = space.vector(shift, name="shift")
    return VI(
        Affine(space, M, -M @ s.values),
        Box(space, s - 1),
        select,
        start=s + 1,
        solution=s,
        name="harker-pang-box",
        source=f"{THONG_ANH_DUNG_LINH}, Example 2",
    )


@register("harker-pang-polyhedron")
def harker_pang_polyhedron(
    *,
    size: int = 10,
    constraints: int = 30,
    seed: int = 0,
    shift: VectorLike = 0,
    select: Select = None,
    unit_uniform: bool = False,
) -> VI:
    """A positive definite, unsymmetric matrix over a random polyhedron. The answer is 0.

    Args:
        size: The dimension.
        constraints: The number of inequalities.
        seed: Chooses the matrix and the polyhedron.
        shift: Moves the operator, the set, the start and the answer by this vector.
        select: As for `VI`.
        unit_uniform: Draws all the data from uniform(0, 1), which comes nearer to the paper's
            counts. The paper names no distribution.
    """
    rows = integer("constraints", constraints, at_least=1)
    space, random = _dense_space(size, rows), generator(seed)
    unit = flag("unit_uniform", unit_uniform)
    entries, diagonal, normals = ((0, 1), 1.0, (0, 1)) if unit else ((-5, 5), 0.3, (-1, 1))
    N, S = random.uniform(*entries, (2, space.size, space.size))
    M = _harker_pang(N, S, diagonal - random.uniform(0, diagonal, space.size))
    A, b = random.uniform(*normals, (rows, space.size)), random.uniform(0, 1, rows)
    s = space.vector(shift, name="shift")
    return VI(
        Affine(space, M, -M @ s.values),
        Polyhedron(space, A_ub=A, b_ub=b + A @ s.values),
        select,
        start=s + 1,
        solution=s,
        name="harker-pang-polyhedron",
        source=f"{SHEHU_IYIOLA}, Example 5.2",
    )


@register("bilevel-least-squares")
def bilevel_least_squares(
    *, size: int = 100, equations: int = 10, seed: int = 0, select: Select = "outer"
) -> VI:
    """Of the many u ≥ 0 that minimise ‖Tu − y‖, the one with the least uᵀQu.

    Args:
        size: The number of unknowns.
        equations: The number of rows of T.
        seed: Chooses T, y and Q.
        select: `"outer"` for the operator u ↦ Qu; otherwise as for `VI`.
    """
    rows = integer("equations", equations, at_least=1)
    space, random = _dense_space(size, rows), generator(seed)
    T = random.normal(size=(rows, space.size)) / np.sqrt(space.size)
    y = random.normal(size=rows)
    B = random.normal(size=(space.size, space.size))
    Q = np.eye(space.size) + B @ B.T / space.size
    outer = isinstance(select, str) and select == "outer"
    problem = VI(
        Affine(space, T.T @ T, -T.T @ y),
        Box(space, 0),
        Affine(space, Q) if outer else select,
        start=1,
        name="bilevel-least-squares",
        source=f"{HIEU_MUU_QUY}, Example 2",
    )
    if problem.select is not None and (outer or problem.selection < Selection.BILEVEL):
        hessian = Q if outer else np.eye(space.size)
        solution = _selected(T, y, hessian, problem.select(0).values)
        problem.solution = None if solution is None else space.vector(solution)
    return problem


def _dense_space(size: int, rows: int = 0) -> Euclidean:
    space = Euclidean(integer("size", size, at_least=1))
    entries = float(space.size) * min(max(space.size, rows), 10**18)
    limits.require_memory("this problem's dense matrices", 40 * entries, "Use a smaller size.")
    return space


def _harker_pang(N: Array, S: Array, diagonal: Array) -> Array:
    """NNᵀ, plus the skew matrix with the upper triangle of S, plus a diagonal."""
    upper = np.triu(S, 1)
    return np.asarray(N @ N.T + upper - upper.T + np.diag(diagonal))


def _selected(T: Array, y: Array, hessian: Array, linear: Array) -> Array | None:
    """The minimiser of a quadratic over the least-squares solutions, which all have the same Tu."""
    import daqp
    from scipy.optimize import nnls

    (rows, size), equality = T.shape, 5
    fitted = T @ nnls(T, y)[0]
    upper, lower = np.append(np.full(size, np.inf), fitted), np.append(np.zeros(size), fitted)
    sense = np.array([0] * size + [equality] * rows, dtype=np.intc)
    u, _, outcome, _ = daqp.solve(hessian, linear, T, upper, lower, sense, primal_tol=1e-11)
    return np.maximum(u, 0) if outcome > 0 else None
