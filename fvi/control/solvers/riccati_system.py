"""The interior point's Newton system in the inputs, the states and the costates."""

from functools import partial

import numpy as np

from fvi.control.solvers.terminal_pull import terminal_pull
from fvi.control.stages.condensed import Condensed
from fvi.control.stages.riccati import RIGID, Pull, Riccati
from fvi.control.stages.shooting import Segments, Shot
from fvi.methods.newton_system import NewtonSystem
from fvi.validation import Array


class RiccatiSystem(NewtonSystem):
    """Newton's system for the control's change, which also closes the gaps.

    Attributes:
        hessian: The terminal cost's.
        changes: What else the last solve changes.
    """

    _pull: Pull | None

    def __init__(self, stages: Condensed, segments: Segments) -> None:
        self._stages, self.riccati = stages, Riccati(stages, segments)

    def linearise(self, shot: Shot, *, is_inaccurate: bool, is_held: bool) -> None:
        """Model the equations at these states and costates. `is_inaccurate` judges earlier solves.

        A terminal cost that is not quadratic enters as it is if the plant `is_held`. The response
        of one that runs away has no digits for that, so Newton's model then stands for the cost.
        """
        system, tamed = self._stages.system, self._stages.tamed
        root = tamed.terminal_model(shot.end, system.terminal)[1]
        self.hessian, self._gaps, self._pull = root @ root.T, shot.gaps, None
        if is_held and not system.terminal.is_quadratic and system.final is None:
            self._pull = partial(terminal_pull, system.terminal, shot.end, tamed.state_ranges)
        self.riccati.is_pivoted = is_inaccurate and is_held and self._stages.growth.is_unstable

    def factor(self, diagonal: Array) -> None:
        self.riccati.factor(np.minimum(diagonal, RIGID, out=diagonal), self.hessian, self._pull)

    def solve(self, right: Array, rtol: float = 0.0) -> None:
        self.changes = self.riccati.solve(right, self._gaps)
