import pytest


def assert_remainders_are_the_hessians(problem):
    """The cost is quadratic, so its Taylor remainder is ½h²⟨F′d, d⟩ for any h."""
    space, F = problem.space, problem.F
    u, d = space.random(1), space.random(2)
    curvature = space.inner(F.derivative(u)(d), d)
    for h in (10, 1):
        change = problem.objective(u + h * d) - problem.objective(u)
        assert change - h * space.inner(F(u), d) == pytest.approx(h**2 * curvature / 2, rel=1e-8)
