from itertools import pairwise

import numpy as np
import pytest
from scipy.linalg import expm

from demos import rendezvous
from tests.control.reference import piqp_optimum


def test_rendezvous(tmp_path):
    effort, fastest = rendezvous.main(tmp_path).values()
    assert (tmp_path / "rendezvous.png").stat().st_size > 10_000

    # The same trip in kilometres and radians of the orbit.
    rate = rendezvous.RATE
    A = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [3, 0, 0, 2], [0, 0, -2, 0]])
    B = np.eye(4, 2, k=-2) / (1000 * rendezvous.MASS * rate**2)
    x = np.array([-1, -10, 0, 1.695 / (1000 * rate)])
    data = {"A": A, "B": B, "initial": x, "final": np.zeros(4), "lower": -1, "upper": 1}
    data |= {
        "horizon": 3600 * rate,
        "cells": 1000,
        "scheme": "exact",
        "control_quadratic": np.eye(2),
    }
    assert effort.objective == pytest.approx(piqp_optimum(data) / rate, rel=1e-8)

    # Flown exactly, the switching times end within a micrometre of the station.
    assert fastest.verified
    assert fastest.horizon < 3600
    times = fastest.switching_times
    for start, end in pairwise(sorted([0, *times[0], *times[1], fastest.horizon])):
        u = fastest.x.gather()[0] * [(-1) ** np.searchsorted(own, start, "right") for own in times]
        joint = np.block([[A, (B @ u)[:, None]], [np.zeros((1, 5))]])
        x = (expm(joint * rate * (end - start)) @ [*x, 1])[:4]
    assert np.abs(x).max() < 1e-9
