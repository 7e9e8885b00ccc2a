"""Integral operators. They act on each component alike."""

import copy
import numbers
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from fvi.errors import InputError
from fvi.linalg import Vector
from fvi.linalg.types import VectorLike
from fvi.linalg.vector import is_operator
from fvi.operators.base import LinearOperator
from fvi.operators.kernels.dense import Dense
from fvi.operators.kernels.quadrature import ProductRule
from fvi.operators.kernels.storage import KernelMatrix, RunningIntegral, Separable
from fvi.operators.kernels.toeplitz import Toeplitz, is_uniform
from fvi.spaces import L2, Space
from fvi.spaces.base import metric_of, require_space
from fvi.spaces.following import follow
from fvi.validation import Array, describe, flag, number

#: A number, a function k(t, s), or pairs (a, b) of functions for Σ a(t) b(s).
Kernel: TypeAlias = float | Callable[..., ArrayLike] | Sequence[VectorLike]

#: The least `singularity`. A higher power is smooth enough to be part of the kernel.
LEAST_SINGULARITY = -10


class IntegralOperator(LinearOperator):
    """x ↦ ∫ k(t, s) scale(s) x(s) ds, for a stored kernel.

    `scale` is `None` for 1, or this rank's flat entries.
    """

    def __init__(self, matrix: KernelMatrix, scale: Array | None = None) -> None:
        super().__init__(matrix.space)
        self._matrix, self._scale = matrix, scale
        self._is_transposed = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_matrix" in state:
            return
        # Release 0.1.0 kept the kernel in the operator.
        self._scale, self._is_transposed = None, vars(self).pop("_swapped", False)
        if "_totals" in state:
            self._matrix = RunningIntegral(self.space, 1.0)
        elif state["_factors"] is not None:
            self._matrix = Separable(self.space, *state["_factors"])
        else:
            self._matrix = Dense.of_rows(self.space, vars(self).pop("_rows"))

    def apply(self, x: Vector, out: Vector) -> None:
        shape, values = (-1, self.space.components), x.values
        if self._scale is not None and not self._is_transposed:
            values = np.multiply(self._scale, values, out=self._scratch.values)
        self._matrix.integrate(
            values.reshape(shape), out.values.reshape(shape), self._is_transposed
        )
        if self._scale is not None and self._is_transposed:
            out.values *= self._scale

    @property
    def adjoint(self) -> LinearOperator:
        other = copy.copy(self)
        other._is_transposed = not self._is_transposed
        return other


class Volterra(IntegralOperator):
    """(Vx)(t) = ∫ k(t, s) (t − s)^−singularity x(s) ds from the left end to t, in cell averages.

    The power is integrated exactly. For a smooth k and x the error is O(h²); a singularity adds a
    term of order h^(2.5 − singularity) in L², from the first cells.

    Args:
        space: Functions on an interval.
        kernel: A number, by default 1; a function k(t, s), which is called only for s < t and
            costs O(cells²); or a list of pairs (a, b) of functions for k = Σ a(t) b(s). A number
            or a pair costs O(cells), and with a singularity what `Convolution` does.
        singularity: Below 1. Abel's kernel has 0.5.
    """

    def __init__(self, space: L2, kernel: Kernel | None = None, singularity: float = 0) -> None:
        _require_interval("Volterra", space)
        kernel = 1.0 if kernel is None else kernel
        super().__init__(_stored(space, kernel, _checked(singularity), causal=True))


class Fredholm(IntegralOperator):
    """(Kx)(t) = ∫ k(t, s) |t − s|^−singularity x(s) ds, with k by the midpoint rule.

    The power is integrated exactly. On an interval, k may have a kink, a jump or a logarithm on
    the diagonal.

    Args:
        space: The space that it acts on.
        kernel: A function k(t, s) (in the plane k(x, y, x', y')), which costs O(cells²); a number;
            or a list of pairs (a, b) of functions for k = Σ a(t) b(s). A number or a pair costs
            O(cells), and with a singularity what `Convolution` does.
        singularity: Below 1. Any but 0 needs an interval.
    """

    def __init__(self, space: Space, kernel: Kernel, singularity: float = 0) -> None:
        if not metric_of(require_space(space)).is_diagonal:
            raise InputError(
                f"Fredholm needs a space with the metric of L², got {space!r}. Build it on "
                "fvi.fem.L2(V), and move it to H1 with space.riesz."
            )
        if singularity := _checked(singularity):
            _require_interval("a singularity", space)
        super().__init__(_stored(space, kernel, singularity, causal=False))
        self.is_gradient = self._is_self_adjoint()
        follow(self, space.comm, Fredholm._take_factors, pairs=kernel)

    def _take_factors(self, pairs: Kernel) -> None:
        """Only pairs can hold live data, and only on a mesh, where there is no singularity."""
        self._matrix = _stored(self.space, pairs, 0, causal=False)
        self.is_gradient = self._is_self_adjoint()


class Convolution(IntegralOperator):
    """(Kx)(t) = ∫ k(t − s) |t − s|^−singularity x(s) ds, over the interval and not periodic.

    Its values are those of `Fredholm` or `Volterra`. On a uniform mesh it costs
    O(cells log cells), by FFT, and on any other O(cells²).

    Args:
        space: Functions on an interval.
        kernel: A function of t − s, or a number.
        causal: Whether the integral is over s < t only.
        singularity: Below 1.
    """

    def __init__(
        self,
        space: L2,
        kernel: float | Callable[..., ArrayLike],
        causal: bool = False,
        singularity: float = 0,
    ) -> None:
        _require_interval("Convolution", space)
        if not (_is_number(kernel) or _is_function(kernel)):
            raise InputError(
                f"kernel must be a number or a function of t − s, got {describe(kernel)}"
            )
        causal = flag("causal", causal)
        super().__init__(_stored(space, kernel, _checked(singularity), causal=causal, of_lag=True))
        self.is_gradient = not causal and self._is_self_adjoint()


def scaled(K: IntegralOperator, scale: Array) -> IntegralOperator:
    """x ↦ K(scale·x), which shares K's kernel."""
    return IntegralOperator(K._matrix, scale)


def is_triangular(K: object) -> TypeGuard[IntegralOperator]:
    """Whether it is a Volterra operator whose equations `substitute` can solve."""
    return isinstance(K, IntegralOperator) and K._matrix.is_triangular and not K._is_transposed


def substitute(K: IntegralOperator, factor: float, diagonal: Array, right: Array) -> None:
    """Overwrite `right` with the d that has diagonal·d + factor·Kd = right. Collective."""
    scale = np.full(right.size, factor) * (1.0 if K._scale is None else K._scale)
    K._matrix.substitute(
        *(part.reshape(-1, K.space.components) for part in (diagonal, scale, right))
    )


def _stored(
    space: Space, kernel: Any, singularity: float, *, causal: bool, of_lag: bool = False
) -> KernelMatrix:
    """The cheapest form that holds the kernel."""
    if _is_number(kernel):
        kernel, of_lag = number("kernel", kernel), True
        if causal and not singularity:
            return RunningIntegral(space, kernel)
        if not singularity:
            return Separable(space, *_factors(space, [(kernel, 1)]))
    elif not _is_function(kernel):
        factors = _factors(space, kernel)
        core = _stored(space, 1, singularity, causal=causal) if causal or singularity else None
        return Separable(space, *factors, core)
    if not isinstance(space, L2):
        return Dense(space, kernel)
    quadrature = ProductRule(kernel, singularity, causal=causal, of_lag=of_lag)
    return Toeplitz(space, quadrature) if of_lag and is_uniform(space) else Dense(space, quadrature)


def _factors(space: Space, pairs: Any) -> tuple[Array, Array]:
    is_list = isinstance(pairs, list | tuple) and len(pairs) > 0
    if is_list and len(pairs) == 2 and not isinstance(pairs[0], list | tuple):
        pairs = [pairs]
    if not is_list or not all(isinstance(p, list | tuple) and len(p) == 2 for p in pairs):
        raise InputError(
            "kernel must be a number, a function k(t, s) or a list of pairs (a, b) of functions, "
            f"got {describe(pairs)}"
        )
    name = "a factor of the kernel"
    left, right = (
        np.array([space.vector(f, name=name).values[:: space.components] for f in factors])
        for factors in zip(*pairs, strict=True)
    )
    return left, right


def _is_number(kernel: object) -> bool:
    return isinstance(kernel, numbers.Real) or (isinstance(kernel, np.ndarray) and not kernel.ndim)


def _is_function(kernel: object) -> bool:
    return callable(kernel) and not is_operator(kernel)


def _checked(singularity: object) -> float:
    return number("singularity", singularity, at_least=LEAST_SINGULARITY, below=1)


def _require_interval(what: str, space: object) -> None:
    if not isinstance(require_space(space), L2):
        raise InputError(f"{what} needs a space fvi.L2 on an interval, got {space!r}")
