"""Newton's method for any convex set, with a first-order method as its safeguard."""

import math
from dataclasses import dataclass

from fvi.linalg import Vector
from fvi.linalg.krylov import Apply, gmres
from fvi.methods.anderson import AndersonExtragradient
from fvi.methods.base import Oracle, State

#: The Krylov basis holds at most this many numbers (1 GB), and at most this many vectors.
_BASIS_ENTRIES, _BASIS_VECTORS = 2**27, 2100

_DIFFERENCE = 1e-7
_TRIES = 8
_LENGTHS = (0.5, 0.2, 0.05)


@dataclass(frozen=True, kw_only=True)
class SafeguardedNewton(AndersonExtragradient):
    """Damped Newton steps on the normal map λF(P(z)) + z − P(z), over `AndersonExtragradient`.

    GMRES solves for each step, with F's derivative or else with differences of F. A step is taken
    only if it lowers the residual. After a failure the first-order method runs, for twice as long
    each time, so its guarantee carries over.
    """

    source = "Robinson's normal map (1992), Newton-GMRES, with a safeguard of ours"
    assumptions = "pseudomonotone, locally Lipschitz"
    convergence = "residual to 0; superlinear near a regular solution"

    def _restart(self, oracle: Oracle, state: State) -> None:
        state.memory.update(wait=0, patience=1, forcing=1e-2)
        state.memory.setdefault("damping", 1e-3)
        super()._restart(oracle, state)

    def _accelerate(self, oracle: Oracle, state: State) -> bool:
        memory = state.memory
        memory["wait"] -= 1
        if memory["wait"] < 0 and state.estimate:
            spent = oracle.evaluations
            if self._newton(oracle, state):
                memory["patience"] = max(memory["patience"] // 2, 1)
                return True
            # A failure may not cost much more than the first-order steps that follow it.
            memory["wait"] = max(memory["patience"], (oracle.evaluations - spent) // 10)
            memory["patience"] *= 2
        return super()._accelerate(oracle, state)

    def _newton(self, oracle: Oracle, state: State) -> bool:
        """Look for a better point P(z), which is left in `state.previous`."""
        memory, candidate, first = state.memory, state.previous, oracle.work("first")
        z = oracle.work("z").assign((1.0, state.x), (-state.step, memory["Fx"]))
        oracle.evaluate(candidate.assign((1.0, state.y)), memory["Fx"])
        tried = 0
        # While the active constraints settle, the residual may rise. So several steps get a try.
        while tried < _TRIES and self._step(oracle, state, z):
            oracle.project(candidate, (1.0, z))
            if gain := self._gain(oracle, state):
                memory["damping"] = max(memory["damping"] * min(gain, 0.1), 1e-16)
                memory["forcing"] = min(max(gain**2, 1e-4), 0.1)
                return True
            if not tried:
                first.assign((1.0, candidate))
            tried += 1
        memory["damping"] = min(100 * memory["damping"], 1e-2)
        for length in _LENGTHS if tried else ():
            candidate.assign((1 - length, state.x), (length, first))
            if self._gain(oracle, state):
                return True
        return False

    def _gain(self, oracle: Oracle, state: State) -> float | None:
        """The share of the residual that is left at the candidate, if that is progress."""
        residual = self._measure(oracle, state)
        progress = residual < state.estimate and self._is_acceptable(state, residual)
        return max(residual / state.estimate, 1e-300) if progress else None

    def _step(self, oracle: Oracle, state: State, z: Vector) -> bool:
        """Add Newton's correction to z. Returns whether the linear solve got anywhere."""
        space, memory, correction = oracle.space, state.memory, oracle.work("correction")
        right = oracle.work("right").assign((1.0, state.previous), (-1.0, z))
        size = space.norm(right.assign((1.0, right), (-state.step, memory["Fx"])))
        if not 0 < size < math.inf:
            return size == 0
        rtol = max(memory["forcing"] * min(state.step * state.estimate / size, 1), 1e-10)
        limit = min(space.size + 1, _BASIS_VECTORS, max(_BASIS_ENTRIES // space.size, 20))
        jacobian = self._jacobian(oracle, state, z)
        left = gmres(
            jacobian, right, correction, oracle.work, rtol=rtol, limit=limit, restart=limit
        )
        z.assign((1.0, z), (1.0, correction))
        return left < 0.9

    def _jacobian(self, oracle: Oracle, state: State, z: Vector) -> Apply:
        """v ↦ (λF′ + damping − 1)P′v + v. The damping is that of a proximal-point step."""
        x, Fx, step = state.previous, state.memory["Fx"], state.step
        keep, along = state.memory["damping"] - 1, oracle.work("along")
        tangent, derivative = oracle.problem.C._tangent(z, x), oracle.derivative(x)
        reach = _DIFFERENCE * max(oracle.space.norm(x), step * state.estimate, 1e-5)

        def apply(v: Vector, out: Vector) -> None:
            tangent(along.assign((1.0, v)))
            h = 1.0
            if derivative is not None:
                oracle.evaluations += 1
                derivative.apply(along, out)
            else:
                h = reach / (oracle.space.norm(along) or 1.0)
                oracle.evaluate(oracle.work("nearby").assign((1.0, x), (h, along)), out)
                out.assign((1.0, out), (-1.0, Fx))
            out.assign((1.0, v), (keep, along), (step / h, out))

        return apply
