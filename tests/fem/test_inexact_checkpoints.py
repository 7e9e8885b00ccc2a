"""Release 0.1.0 lost digits of F to an offset or a contrast. Its checkpoints must still be known.

Each fixture is the first step of `"auto"` at commit cc0c5bc, on the problem of that name.
"""

from pathlib import Path

import numpy as np
import pytest

import fvi
from tests.solving import fails

pytestmark = pytest.mark.petsc


def line():
    return fvi.fem.Domain.interval(0, 1, 60)


def control(offset=0.0, contrast=1.0, height=1.0):
    return fvi.fem.EllipticControl(
        line(),
        diffusion=lambda x: np.where(np.abs(x - 0.5) < 0.1, contrast, 1),
        dirichlet=offset,
        target=lambda x: offset + height * np.sin(3 * np.pi * x),
        control_quadratic=1e-4,
        lower=-30,
        upper=25,
    )


def obstacle(contrast, height=1.0):
    return fvi.fem.Obstacle(
        line(),
        diffusion=lambda x: np.where(np.abs(x - 0.5) < 0.1, contrast * (1 + x), 1),
        source=-10,
        lower=-0.3 * height,
        upper=lambda x: np.where(np.abs(x - 0.5) < 0.3, -0.1 * height, 1),
    )


#: The problem, and one with the same answer to about six digits that loses none.
CASES = {
    "offset": (lambda **other: control(offset=1e9, **other), control),
    "contrast": (lambda **other: control(contrast=1e10, **other), lambda: control(contrast=1e6)),
    "obstacle": (lambda **other: obstacle(1e11, **other), lambda: obstacle(1e6)),
}


def fixture(name):
    return Path(__file__).parent.parent / "driver" / "fixtures" / f"inexact-{name}-1.fvi"


@pytest.mark.parametrize("name", CASES)
def test_it_resumes_but_not_on_other_data(name):
    build, plain = CASES[name]
    result = fvi.solve(build(), resume=fixture(name))
    assert result.x.gather() == pytest.approx(fvi.solve(plain()).x.gather(), rel=1e-4, abs=1e-4)
    with pytest.raises(fvi.InputError, match="another problem"):
        fvi.solve(build(height=1.5), resume=fixture(name))


def test_a_new_checkpoint_gets_no_such_allowance(tmp_path):
    fails(control(contrast=1e10), max_iter=1, checkpoint=tmp_path / "c")
    with pytest.raises(fvi.InputError, match="another problem"):
        fvi.solve(control(contrast=1e10, height=1.00001), resume=tmp_path / "c")
