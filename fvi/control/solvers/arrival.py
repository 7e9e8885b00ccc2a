"""Where the search for the least horizon ends."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from fvi.control.model.coefficients import Coefficient
from fvi.control.stages.condensed import Condensed
from fvi.control.stages.shooting import Anchors
from fvi.validation import Array


@dataclass(frozen=True)
class Arrival:
    """The end of the search for the least horizon.

    Attributes:
        stages: The discretisation at that horizon, or at the closest approach if none was found.
        control: This rank's entries of a control that arrives, or comes close.
        costate: The final costate, scaled so that the Hamiltonian is −1.
        anchors: For an unstable plant, that control's states and the costates on the way.
        searched: The longest horizon that was ruled out, if none arrives.
        is_cut_short: Whether the search then ran out of steps, cells or digits while closing in.
        is_approached: Whether it ended since the miss had decayed to rounding, with no arrival.
        is_rough: Whether the planes crept up to a control that does not quite arrive. The horizon
            is then only a lower bound on that of an exact arrival.
        is_immediate: Whether the least horizon is 0. The stages are then in units of it: they lie
            on [0, 1], and nothing moves.
    """

    stages: Condensed
    control: Array
    costate: Array
    anchors: Anchors | None = None
    searched: float | None = None
    is_cut_short: bool = False
    is_approached: bool = False
    is_rough: bool = False
    is_immediate: bool = False

    @property
    def horizon(self) -> float:
        """The horizon of the control."""
        return 0.0 if self.is_immediate else self.stages.space.end


def standstill(stages: Condensed) -> Arrival:
    """The arrival at t = 0. In units of its horizon, all rates are 0 and all times are 0."""
    system, origin = stages.system, np.zeros(1)
    with stages.comm.together():
        rates = {d.name: np.zeros(d.shape) for d in (system.A, system.B, system.drift)}
        bounds = {d.name: d.sample(origin)[0] for d in (system.lower, system.upper)}
    data = {name: Coefficient(name, at, infinite=True) for name, at in (rates | bounds).items()}
    still = Condensed(dataclasses.replace(system, **data), stages.space, stages.scheme)  # type: ignore[arg-type]
    control = np.clip(np.zeros(stages.space.local_size), still.lower, still.upper)
    return Arrival(still, control, np.zeros(system.states), is_immediate=True)
