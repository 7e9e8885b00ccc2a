"""Problems that bring their own kind of result."""

from fvi.driver.loop import run
from fvi.driver.result import Result
from fvi.driver.settings import Settings
from fvi.methods import Method
from fvi.problem import VI


class Model(VI):
    """A VI that stands for a model, such as a control problem."""

    def _solve(self, method: Method, settings: Settings) -> Result:
        return run(self, method, settings)
