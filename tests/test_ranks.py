"""Runs every test marked `parallel` again: on NumPy storage, and on two and three ranks."""

import pytest

from tests.support import run

PYTEST = ("-m", "pytest", "-m", "parallel", "-x", "-q", "-p", "no:cacheprovider")


@pytest.mark.petsc
@pytest.mark.timeout(1600)
@pytest.mark.parametrize(
    "options",
    [{"env": {"FVI_BACKEND": "numpy"}}, {"ranks": 2}, {"ranks": 3}],
    ids=["numpy", "two ranks", "three ranks"],
)
def test_parallel_tests_pass(options):
    done = run(*PYTEST, timeout=1500, **options)
    assert done.returncode == 0, done.stdout[-8000:] + done.stderr[-4000:]
    assert done.stdout.count(" passed") == options.get("ranks", 1)
