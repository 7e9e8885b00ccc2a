"""A point that hardly moves has settled only if the pull on it was strong enough to tell."""

import numpy as np
import pytest

import fvi
from fvi import methods
from fvi.methods.parts import Power
from tests.problems import plane
from tests.solving import fails

#: All of the line x₀ = 0 solves the VI, and the selected point of it is the origin.
SOLVED = [0, 1]
FAINT = 1e-7


def line(select):
    """Its own start gives it a size, which nothing else in it has."""
    return plane(lambda x: [x[0], 0], select=select, start=SOLVED)


ANCHORED = pytest.mark.parametrize(
    "kind",
    [
        methods.HalpernSubgradientExtragradient,
        methods.MannSubgradientExtragradient,
        methods.MinimumNormSubgradientExtragradient,
        methods.ViscositySubgradientExtragradient,
    ],
    ids=lambda kind: kind.__name__,
)


def assert_unsettled(result):
    assert result.status == "selection-unsettled"
    # It moved by less than select_tol in all, so only the allowance can have refused it.
    assert np.linalg.norm(result.x.gather() - SOLVED) < 1e-5


@ANCHORED
@pytest.mark.parametrize("factor", [FAINT, 1e-20])  # The second pull is lost in rounding.
def test_faint_weights_settle_nothing(kind, factor):
    method = kind(weight=Power(1, shift=1, factor=factor))
    assert_unsettled(fails(line("minimum-norm"), method, x0=SOLVED, max_iter=200))


@pytest.mark.parametrize(
    "method", ["viscosity-subgradient-extragradient", "hybrid-viscosity-extragradient"]
)
def test_a_faint_selection_settles_nothing(method):
    G = fvi.operators.Affine(fvi.Euclidean(2), FAINT)
    assert_unsettled(fails(line(G), method, x0=SOLVED, max_iter=200))


@ANCHORED
def test_faint_weights_still_accept_a_point_within_the_tolerance(kind):
    method = kind(weight=Power(1, shift=1, factor=FAINT))
    result = fvi.solve(line("minimum-norm"), method, x0=[0, 1e-6], max_iter=200)
    assert result.converged
    assert np.linalg.norm(result.x.gather()) < 1e-5
