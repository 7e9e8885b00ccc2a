import json
from subprocess import CompletedProcess

import pytest

from fvi.cli import main
from tests.support import ROOT


def _refuse(constant):
    raise AssertionError(f"{constant} is not strict JSON")


class Command:
    """Runs `fvi` in this process, from the checkout."""

    def __init__(self, capture):
        self._capture = capture

    def __call__(self, *arguments):
        status = main([str(argument) for argument in arguments])
        return CompletedProcess(arguments, status, *self._capture.readouterr())

    def json(self, *arguments, status=0):
        done = self(*arguments, "--json")
        assert done.returncode == status, done.stderr
        return json.loads(done.stdout, parse_constant=_refuse)


@pytest.fixture
def command(capfd, monkeypatch):
    monkeypatch.chdir(ROOT)
    return Command(capfd)


@pytest.fixture
def quick(monkeypatch):
    """Figures without their drawing, which would take most of the time."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, file: file.write(b"figure"))
