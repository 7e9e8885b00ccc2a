"""The interior point's Newton system in the inputs, the states and the costates."""

from functools import partial

import numpy as np

from fvi.control.solvers.terminal_pull import terminal_pull
from fvi.control.stages.condensed import Condensed
from fvi.control.stages.riccati import RIGID, Changes, Pull, Riccati
from fvi.control.stages.shooting import Anchors, Gaps, Segments, Shot
from fvi.methods.newton_system import NewtonSystem
from fvi.validation import Array

#: The rounds of iterative refinement. While an unstable plant's input is saturated, the Riccati
#: matrix grows with the barrier's curvature, and one solve may keep only a few digits.
_REFINEMENTS = 2


class RiccatiSystem(NewtonSystem):
    """Newton's system for the control's change, which also closes the gaps.

    Attributes:
        hessian: The terminal cost's.
        changes: What else the last solve changes.
    """

    _pull: Pull | None

    def __init__(self, stages: Condensed, segments: Segments) -> None:
        self._stages, self._borders = stages, segments.borders
        self.riccati = Riccati(stages, segments)

    def linearise(self, shot: Shot, *, refine: bool, is_held: bool) -> None:
        """Model the equations at these states and costates.

        A terminal cost that is not quadratic enters as it is if the plant `is_held`. The response
        of one that runs away has no digits for that, so Newton's model then stands for the cost.
        """
        system, tamed = self._stages.system, self._stages.tamed
        root = tamed.terminal_model(shot.end, system.terminal)[1]
        self.hessian, self._gaps, self._pull = root @ root.T, shot.gaps, None
        if is_held and not system.terminal.is_quadratic and system.final is None:
            self._pull = partial(terminal_pull, system.terminal, shot.end, tamed.state_ranges)
        self._refines = refine and self._pull is None

    def factor(self, diagonal: Array) -> None:
        self.riccati.factor(np.minimum(diagonal, RIGID, out=diagonal), self.hessian, self._pull)
        self._diagonal = diagonal.copy() if self._refines else None

    def solve(self, right: Array, rtol: float = 0.0) -> None:
        if self._diagonal is None:
            self.changes = self.riccati.solve(right, self._gaps)
            return
        given = right.copy()
        self.changes = self.riccati.solve(right, self._gaps)
        for _ in range(_REFINEMENTS):
            gaps = self._residual(right, rest := np.empty_like(right))
            rest[:] = given - rest - self._diagonal * right
            more = self.riccati.solve(rest, gaps)
            right += rest
            self.changes = Changes(*map(np.add, self.changes, more))

    def _residual(self, change: Array, out: Array) -> Gaps:
        """The gaps that a full step leaves. `out` gets its change of the gradient."""
        segments = self._stages.homogeneous(self.hessian).segments_at(self._borders)
        states, costates, _, multiplier = self.changes
        shot = segments.shoot(change, Anchors(self._borders, states, costates), multiplier, out)
        if self._stages.system.final is not None:
            shot.gaps.states[-1] = shot.end
        return Gaps(*map(np.add, self._gaps, shot.gaps))
