"""Iterations, and the parts that they share. A method holds parameters; `fvi.solve` runs it."""

from fvi.linalg.copying import keep_module_names
from fvi.methods import parts
from fvi.methods.base import Method, Oracle, State
from fvi.methods.newton import SemismoothNewton
from fvi.methods.newton.normal_map import SafeguardedNewton
from fvi.methods.projection.accelerated_gradient import AcceleratedProjectedGradient
from fvi.methods.projection.anderson import AndersonExtragradient
from fvi.methods.projection.composed import Composed
from fvi.methods.projection.hyperplane import InertialHyperplane
from fvi.methods.projection.papers import (
    InertialProjectionContraction,
    MannSubgradientExtragradient,
    MinimumNormSubgradientExtragradient,
    MultiParameterProjection,
    RelaxedInertialSubgradientExtragradient,
)
from fvi.methods.projection.single_call import (
    AdaptiveGoldenRatio,
    ExtraAnchoredGradient,
    ForwardReflectedBackward,
    PastExtragradient,
    ProjectedGradient,
    ProjectedReflectedGradient,
)
from fvi.methods.projection.strong import (
    AdaptiveHalpernSubgradientExtragradient,
    HalpernSubgradientExtragradient,
    HybridViscosityExtragradient,
    InertialMannForwardBackwardForward,
    InertialMannSubgradientExtragradient,
    ViscosityForwardBackwardForward,
    ViscositySubgradientExtragradient,
)
from fvi.methods.projection.weak import (
    AdaptiveInertialSubgradientExtragradient,
    AdaptiveSubgradientExtragradient,
    Extragradient,
    ForwardBackwardForward,
    InertialSubgradientExtragradient,
    ProjectionContraction,
    ReflectedSubgradientExtragradient,
    RelaxedInertialProjectionContraction,
    SubgradientExtragradient,
)
from fvi.methods.quadratic import QuadraticProgramming
from fvi.methods.regularization_path import RegularizationPath
from fvi.problem import Selection

keep_module_names(
    __name__,
    {
        "anderson": "projection.anderson",
        "composed": "projection.composed",
        "hyperplane": "projection.hyperplane",
        "papers": "projection.papers",
        "single_call": "projection.single_call",
        "strong": "projection.strong",
        "weak": "projection.weak",
        "gradient": "projection.accelerated_gradient",
        "newton.method": "newton.semismooth",
        "newton_krylov": "newton.normal_map",
        "path": "regularization_path",
    },
)

__all__ = [
    "AcceleratedProjectedGradient",
    "AdaptiveGoldenRatio",
    "AdaptiveHalpernSubgradientExtragradient",
    "AdaptiveInertialSubgradientExtragradient",
    "AdaptiveSubgradientExtragradient",
    "AndersonExtragradient",
    "Composed",
    "ExtraAnchoredGradient",
    "Extragradient",
    "ForwardBackwardForward",
    "ForwardReflectedBackward",
    "HalpernSubgradientExtragradient",
    "HybridViscosityExtragradient",
    "InertialHyperplane",
    "InertialMannForwardBackwardForward",
    "InertialMannSubgradientExtragradient",
    "InertialProjectionContraction",
    "InertialSubgradientExtragradient",
    "MannSubgradientExtragradient",
    "Method",
    "MinimumNormSubgradientExtragradient",
    "MultiParameterProjection",
    "Oracle",
    "PastExtragradient",
    "ProjectedGradient",
    "ProjectedReflectedGradient",
    "ProjectionContraction",
    "QuadraticProgramming",
    "ReflectedSubgradientExtragradient",
    "RegularizationPath",
    "RelaxedInertialProjectionContraction",
    "RelaxedInertialSubgradientExtragradient",
    "SafeguardedNewton",
    "Selection",
    "SemismoothNewton",
    "State",
    "SubgradientExtragradient",
    "ViscosityForwardBackwardForward",
    "ViscositySubgradientExtragradient",
    "parts",
]
