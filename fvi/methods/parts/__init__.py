"""The four parts of a projection method: inertia, step rule, corrector and anchor.

A step goes from xₙ to a point w (inertia), to y = P(w − λF(w)) (step rule), to a corrected
point z (corrector), to xₙ₊₁ (anchor). `fvi.methods.Composed` puts them together.
"""

from fvi.methods.parts.anchors import (
    Anchor,
    Halpern,
    HybridDescent,
    Mann,
    Regularization,
    Relaxation,
    Shrinkage,
    Viscosity,
)
from fvi.methods.parts.correctors import (
    Contraction,
    Extragradient,
    ForwardBackwardForward,
    ProjectedContraction,
    Subgradient,
)
from fvi.methods.parts.inertia import Inertia
from fvi.methods.parts.sequences import Power
from fvi.methods.parts.steps import Backtracking, CurvatureStep, FixedStep, RatioStep, StepRule
from fvi.methods.parts.trial import Trial

__all__ = [
    "Anchor",
    "Backtracking",
    "Contraction",
    "CurvatureStep",
    "Extragradient",
    "FixedStep",
    "ForwardBackwardForward",
    "Halpern",
    "HybridDescent",
    "Inertia",
    "Mann",
    "Power",
    "ProjectedContraction",
    "RatioStep",
    "Regularization",
    "Relaxation",
    "Shrinkage",
    "StepRule",
    "Subgradient",
    "Trial",
    "Viscosity",
]
