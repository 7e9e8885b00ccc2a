"""Problem files of the kind "integral-equation"."""

from functools import partial
from typing import Any

import numpy as np

from fvi.errors import InputError
from fvi.files import calculus
from fvi.files.expressions import Expression
from fvi.files.tables import TomlTable, scalar
from fvi.linalg import Vector
from fvi.methods import Method, SafeguardedNewton, SemismoothNewton
from fvi.operators import Convolution, Fredholm, LinearOperator, Operator, Volterra
from fvi.operators.integral import LEAST_SINGULARITY, IntegralOperator, scaled
from fvi.operators.matrices import Diagonal
from fvi.problem import VI, Model, Plan, model_of
from fvi.sets import Box
from fvi.spaces import L2
from fvi.validation import Array, describe, number

KEYS = {
    "": ("interval", "cells", "grading", "start", "exact"),
    "operator": ("type", "kernel", "singularity", "local", "inner", "source"),
    "bounds": ("lower", "upper"),
}

_TIME = ("t",)

#: Where a slope is infinite, as that of √x is at 0, it is taken this share of x's size away.
_NUDGE = 1e-8


def read(table: TomlTable) -> VI:
    ends = table.vector("interval")
    if ends.shape != (2,) or not (np.isfinite(ends).all() and ends[0] < ends[1]):
        got = describe(table.raw("interval"))
        raise InputError(f"interval must be [start, end], finite and with start < end, got {got}")
    cells, grading = table.integer("cells", 256), table.number("grading", 1.0, above=0)
    causal = table.choice("operator.type", ("volterra", "fredholm")) == "volterra"
    singularity = table.number("operator.singularity", 0.0, at_least=LEAST_SINGULARITY, below=1)
    kernel = table.field("operator.kernel", ("t", "s"))
    if not isinstance(kernel, Expression):
        number("operator.kernel", kernel)
    source = table.field("operator.source", _TIME, 0.0)
    space = L2(ends[0], ends[1], cells, grading=grading)
    local, inner = _Term(space, table, "local", "t", 0), _Term(space, table, "inner", "s", "x")
    if not (local.has_unknown or inner.has_unknown):
        raise InputError("the unknown x must appear in operator.local or operator.inner")
    bounds = [table.field(f"bounds.{key}", _TIME, None) for key in KEYS["bounds"]]
    C = Box(space, *bounds)
    # The source is treated as the kernel is: averaged with a singularity, and else sampled.
    right = (space.average if singularity else space.vector)(source, name="operator.source")
    problem = _Equation(
        _Residual(local, _integral(space, kernel, singularity, causal), inner, right),
        C,
        start=table.field("start", _TIME, None),
        solution=table.field("exact", _TIME, None),
        name=table.file.stem,
    )
    if not causal:
        problem.method = SafeguardedNewton()  # Active sets with Krylov steps stall on fine meshes.
    elif problem.F.is_affine or not local.has_unknown or bounds == [None, None]:
        # Forward substitution solves the systems that are too ill-conditioned for Krylov steps.
        # On other nonlinear equations the active sets may fail, and the driver's choice stays.
        problem.method = SemismoothNewton()
    for term in local, inner:
        term.require_finite(C.project(problem.start or 0))
    return problem


class _Equation(VI):
    """The problem of a file, with the method behind `"auto"` where the driver's is not the best."""

    method: Method | None = None


@model_of.register(_Equation)
class _EquationModel(Model):
    def __init__(self, problem: _Equation) -> None:
        self._method = problem.method

    def plan(self) -> Plan:
        return Plan(method=self._method)


def _integral(
    space: L2, kernel: float | Expression, singularity: float, causal: bool
) -> IntegralOperator:
    if not isinstance(kernel, Expression):
        return Convolution(space, kernel, causal, singularity)
    if calculus.is_of_difference(kernel):
        return Convolution(space, partial(_at_lag, kernel), causal, singularity)
    return (Volterra if causal else Fredholm)(space, kernel.unchecked, singularity)


def _at_lag(kernel: Expression, lag: Array) -> Any:
    return kernel.unchecked(lag, 0.0)


class _Term:
    """`local` or `inner`: a function of the position and of the unknown there."""

    def __init__(
        self, space: L2, table: TomlTable, key: str, position: str, default: float | str
    ) -> None:
        self._space, self._points = space, space.coordinates
        self.name = f"operator.{key}"
        self._form = scalar(table.raw(self.name, default), (position, "x"), self.name)
        form = self._form
        self.has_unknown = isinstance(form, Expression) and "x" in form.used
        self.is_affine = not isinstance(form, Expression) or calculus.is_affine_in(form, "x")

    def values(self, x: Array) -> Any:
        """NaN where it is undefined, from which a method steps back."""
        form = self._form
        return form.unchecked(self._points, x) if isinstance(form, Expression) else form

    def slopes(self, x: Array) -> Array:
        """The derivative in x. Collective."""
        if not isinstance(form := self._form, Expression):
            return np.zeros(x.size)
        slopes = np.array(calculus.slope(form, "x", self._points, x))
        size = self._space.comm.max(float(np.abs(x).max(initial=0))) or 1.0
        for step in (_NUDGE * size, -_NUDGE * size):
            bad = ~np.isfinite(slopes)
            slopes[bad] = calculus.slope(form, "x", self._points[bad], x[bad] + step)
        return slopes

    def require_finite(self, x: Vector) -> None:
        """Refuse a start at which no method could begin. Collective."""
        with self._space.comm.together():
            bad = ~np.isfinite(np.broadcast_to(self.values(x.values), x.values.shape))
            if bad.any():
                raise InputError(
                    f"{self.name} is not finite at {self._points[bad][0]:.6g}, where the solve "
                    f"starts from x = {x.values[bad][0]:.6g}. Give another start, or bounds that "
                    "keep x where it is defined."
                )


class _Residual(Operator):
    """local(t, x) + K inner(s, x) − source."""

    def __init__(self, local: _Term, K: IntegralOperator, inner: _Term, source: Vector) -> None:
        super().__init__(K.space)
        self._local, self._K, self._inner, self._source = local, K, inner, source
        self._integrand = self.space.zeros()
        self.is_affine = local.is_affine and inner.is_affine
        self._constant = self._linearised(self.space.zeros()) if self.is_affine else None

    def apply(self, x: Vector, out: Vector) -> None:
        self._integrand.values[:] = self._inner.values(x.values)
        self._K.apply(self._integrand, out)
        out.values += self._local.values(x.values) - self._source.values
        # A bound would clip an overflow out of the residual, and so hide a step that is too long.
        out.values[np.isinf(out.values)] = np.nan

    def derivative(self, x: Vector) -> LinearOperator | None:
        return self._constant or self._linearised(x)

    def _linearised(self, x: Vector) -> LinearOperator | None:
        local, inner = self._local.slopes(x.values), self._inner.slopes(x.values)
        if self.space.comm.any(not (np.isfinite(local).all() and np.isfinite(inner).all())):
            return None
        return (scaled(self._K, inner) + Diagonal(self.space, local)).derivative(x)
