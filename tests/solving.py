"""Solves that several test modules watch in the same way."""

import numpy as np
import pytest

import fvi


def fails(problem, method="auto", **options):
    """The result of a solve that must warn, and still end at a finite point."""
    with pytest.warns(fvi.ConvergenceWarning):
        result = fvi.solve(problem, method, **options)
    assert not result.converged
    assert np.isfinite(result.x.gather()).all()
    return result


def recorded(problem, method="auto", **options):
    """The result, and a row for each iterate."""
    seen = []
    options["callback"] = lambda state: seen.append(state.x.gather())
    return fvi.solve(problem, method, **options), np.array(seen)


def iterates(problem, method="auto", **options):
    return recorded(problem, method, **options)[1]
