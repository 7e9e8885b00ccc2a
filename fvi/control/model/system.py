"""The continuous problem's data, checked."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fvi.control.model.coefficients import Coefficient
from fvi.control.model.terminal_cost import TerminalCost, scaled_eigenpairs
from fvi.errors import InputError
from fvi.linalg import Comm
from fvi.validation import Array, describe, finite_array

#: A weight, scaled to a unit diagonal, may have eigenvalues down to minus this. Rounding leaves
#: such in a singular weight like CᵀC.
_INDEFINITE = 1e-10

#: The least size of a weight other than 0. The squared norm of a much smaller gradient would
#: underflow, and pass any control as optimal.
_LEAST_WEIGHT = 1e-100


@dataclass(frozen=True, eq=False)
class ControlSystem:
    """x' = Ax + Bu + drift from `initial`, with bounds on u and φ(x(T)) + ½∫ xᵀQx + uᵀRu."""

    A: Coefficient
    B: Coefficient
    drift: Coefficient
    lower: Coefficient
    upper: Coefficient
    initial: Array
    final: Array | None
    terminal: TerminalCost
    Q: Array
    R: Array

    @property
    def states(self) -> int:
        """The number of states."""
        return len(self.Q)

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return len(self.R)

    @property
    def varying_dynamics(self) -> list[Coefficient]:
        """Those of A, B and the drift that depend on time."""
        return [datum for datum in (self.A, self.B, self.drift) if datum.varies]

    def eigenvalues(self, times: Array) -> NDArray[np.complex128]:
        """A row of A's eigenvalues for each time, or one row for a constant A, ordered by size."""
        return _ordered_eigenvalues(self.A.sample(times)) if self.A.varies else self._eigenvalues

    @cached_property
    def _eigenvalues(self) -> NDArray[np.complex128]:
        return _ordered_eigenvalues(self.A.sample(np.zeros(1)))

    @property
    def is_free_of_cost(self) -> bool:
        """Whether every control costs nothing."""
        return self.terminal.is_zero and not (self.Q.any() or self.R.any())


def make_system(
    A: Any,
    B: Any,
    comm: Comm,
    *,
    initial: Any,
    final: Any,
    drift: Any,
    bounds: tuple[Any, Any],
    terminal: tuple[Any, Any, Any, Any],
    running: tuple[Any, Any],
) -> ControlSystem:
    """The system for `LinearControl`'s arguments."""
    A, B = _dynamics(A, B)
    n, m = B.shape
    drift = Coefficient("drift", 0.0 if drift is None else drift)
    drift.fit((n,), "with an entry for each state", repeat=True)
    if initial is None:
        raise InputError(f"initial must be the state at t = 0, with {n} entries, got None")
    return ControlSystem(
        A=A,
        B=B,
        drift=drift,
        lower=_bound("lower", bounds[0], -np.inf, m),
        upper=_bound("upper", bounds[1], np.inf, m),
        initial=_state("initial", initial, n),
        final=None if final is None else _state("final", final, n),
        terminal=_terminal(*terminal, n, comm),
        Q=_weight("state_quadratic", running[0], n),
        R=_weight("control_quadratic", running[1], m),
    )


def _ordered_eigenvalues(matrices: Array) -> NDArray[np.complex128]:
    values = np.linalg.eigvals(matrices).astype(np.complex128)
    values = np.take_along_axis(values, np.argsort(np.abs(values), axis=1), axis=1)
    values.flags.writeable = False
    return values


def is_positive_definite(weight: Array) -> bool:
    """Whether a weight is positive definite beyond rounding, in any units."""
    return bool(scaled_eigenpairs(weight)[1][0] > _INDEFINITE)


def _terminal(
    quadratic: Any, linear: Any, target: Any, function: Any, n: int, comm: Comm
) -> TerminalCost:
    if target is not None and quadratic is None:
        raise InputError(
            "target has no effect without terminal_quadratic. Give terminal_quadratic = 1 for the "
            "squared distance, or use final for a state that must be reached."
        )
    weight, price = (
        _weight("terminal_quadratic", quadratic, n),
        _state("terminal_linear", linear, n),
    )
    _require_in_range("terminal_linear", price)
    return TerminalCost(weight, price, _state("target", target, n), function, comm)


def _dynamics(A: Any, B: Any) -> tuple[Coefficient, Coefficient]:
    A, B = Coefficient("A", A), Coefficient("B", B)
    n = A.shape[0] if A.shape else 1
    if n == 0 or 0 in B.shape:
        raise InputError(f"A and B must not be empty, got shapes {A.shape} and {B.shape}")
    if A.shape != (n, n) and (n > 1 or len(A.shape) > 1):
        raise InputError(f"A must be a square matrix, as a list of rows; got shape {A.shape}")
    A.fit((n, n), "since it is square")
    if len(B.shape) == 2 and B.shape[0] != n:
        raise InputError(
            f"B must have a row for each state, which makes {n}, and a column for each input; got "
            f"shape {B.shape}. For one input it may be flat."
        )
    m = B.shape[-1] if len(B.shape) == 2 or (n == 1 and B.shape) else 1
    B.fit((n, m), "with a row for each state and a column for each input")
    return A, B


def _state(name: str, value: Any, n: int) -> Array:
    array = finite_array(name, 0.0 if value is None else value)
    if array.ndim == 0:
        return np.full(n, float(array))
    if array.shape not in ((n,), (n, 1), (1, n)):
        raise InputError(f"{name} must have {n} entries, one for each state, got {describe(array)}")
    return array.ravel()


def _bound(name: str, value: Any, absent: float, m: int) -> Coefficient:
    if isinstance(value, list | tuple):
        value = [absent if entry is None else entry for entry in value]
    bound = Coefficient(name, absent if value is None else value, infinite=True)
    bound.fit((m,), "with an entry for each input, or be one number", repeat=True)
    return bound


def _weight(name: str, value: Any, n: int) -> Array:
    """A symmetric matrix from a matrix, its diagonal, or a multiple of the identity."""
    given = Coefficient(name, 0.0 if value is None else value)
    if given.varies:
        raise InputError(f"{name} must be constant in time")
    array = given.sample(np.zeros(1))[0]
    if array.shape in ((), (n,)):
        array = np.eye(n) * array
    if array.shape != (n, n):
        raise InputError(
            f"{name} must be a number, {n} diagonal entries or a {n} × {n} matrix, got shape "
            f"{array.shape}"
        )
    _require_in_range(name, array)
    matrix: Array = 0.5 * (array + array.T)
    if scaled_eigenpairs(matrix)[1][0] < -_INDEFINITE:
        raise InputError(
            f"{name} must be positive semidefinite, so that the cost is convex; its least "
            f"eigenvalue is {np.linalg.eigvalsh(matrix)[0]:.3g}"
        )
    return matrix


def _require_in_range(name: str, weights: Array) -> None:
    if 0 < (size := np.abs(weights).max()) < _LEAST_WEIGHT:
        raise InputError(
            f"{name} is of size {size:.3g}, below the limit of {_LEAST_WEIGHT:g}. Rescale the cost."
        )
