"""An operator on L², moved to another metric on the same entries."""

from fvi.linalg import Vector
from fvi.operators.base import LinearOperator, Operator, follow_symmetry
from fvi.spaces.base import Space, metric_of


class Represented(Operator):
    """The F with ⟨F(x), v⟩ = ⟨original(x), v⟩ for all v, each side in its own inner product.

    Both give the same inequality on the same set, and so have the same solutions.

    Attributes:
        original: An operator on a space with a diagonal metric and the entries of `space`.
    """

    def __init__(self, space: Space, original: Operator) -> None:
        super().__init__(space)
        self.original, self.is_gradient = original, original.is_gradient
        self.is_affine = original.is_affine
        self._linear: _LinearRepresented | None = None
        follow_symmetry(self, original)

    def apply(self, x: Vector, out: Vector) -> None:
        plain = self.original.space
        self.original.apply(Vector(plain, x.values), Vector(plain, out.values))
        out.values *= plain.weights
        metric_of(self.space).represent(out.values)

    def derivative(self, x: Vector) -> LinearOperator | None:
        if (linear := self.original.derivative(Vector(self.original.space, x.values))) is None:
            return None
        # The same object for the same derivative, by which F is known to be affine.
        if self._linear is None or self._linear.original is not linear:
            self._linear = _LinearRepresented(self.space, linear)
        return self._linear


class _LinearRepresented(LinearOperator, Represented):
    original: LinearOperator

    @property
    def adjoint(self) -> LinearOperator:
        return _LinearRepresented(self.space, self.original.adjoint)


def represented(space: Space, original: Operator) -> Operator:
    """`original` in the metric of `space`. It is linear if `original` is."""
    linear = isinstance(original, LinearOperator)
    return (_LinearRepresented if linear else Represented)(space, original)
