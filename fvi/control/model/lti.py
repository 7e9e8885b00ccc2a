"""A and B from the linear models of `scipy.signal` and python-control."""

import sys
from typing import Any, Protocol, runtime_checkable

from fvi.errors import InputError


@runtime_checkable
class _LtiModel(Protocol):
    """A linear model in any form."""

    @property
    def dt(self) -> Any: ...


@runtime_checkable
class LtiStateSpace(_LtiModel, Protocol):
    """A model in state-space form."""

    @property
    def A(self) -> Any: ...

    @property
    def B(self) -> Any: ...


@runtime_checkable
class LtiTransferFunction(_LtiModel, Protocol):
    """A model that its library can put in state-space form."""

    def to_ss(self) -> Any: ...


def is_lti(value: object) -> bool:
    """Whether it is such a model."""
    return isinstance(value, _LtiModel)


def dynamics_of(A: Any, B: Any) -> tuple[Any, Any]:
    """A and B as given, or those of the model that is given for A."""
    if not isinstance(model := A, _LtiModel):
        if B is None:
            raise InputError(
                "B is missing. Give A and B, or one state-space model in place of both."
            )
        return A, B
    if B is not None:
        raise InputError("a state-space model has its own B, so leave B out")
    # SciPy's discrete models may have no dt. It is loaded if this is one of them.
    signal = sys.modules.get("scipy.signal")
    if model.dt or (signal is not None and isinstance(model, signal.dlti)):
        raise InputError(
            f"the model is in discrete time (dt = {model.dt}). Give the continuous-time model."
        )
    realised = model if isinstance(model, LtiStateSpace) else _realised(model)
    return realised.A, realised.B


def _realised(model: _LtiModel) -> Any:
    reason = "it does not say what its states are"
    if isinstance(model, LtiTransferFunction):
        try:
            return model.to_ss()
        except (ValueError, TypeError, NotImplementedError) as error:
            reason = str(error).rstrip(".")
    raise InputError(
        f"this {type(model).__name__} has no state-space form: {reason}. Give a proper transfer "
        "function, a state-space model, or A and B."
    )
