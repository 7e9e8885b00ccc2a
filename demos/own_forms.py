"""Control a PDE that you write yourself in UFL: heat a cooled channel to an even temperature."""

import sys
from pathlib import Path
from typing import Any

import fvi


def main(out: str | Path = "out", cells: int = 32) -> dict[str, Any]:
    # Any DOLFINx mesh will do. A built-in domain also names its sides and knows coarser meshes.
    domain = fvi.fem.Domain.rectangle([[0, 0], [2, 1]], (2 * cells, cells))

    import ufl
    from dolfinx import fem

    # Fluid enters cold on the left, and loses heat through the top wall: a Robin condition.
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    T, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    _, y = ufl.SpatialCoordinate(domain.mesh)
    wall = ufl.ds(domain.tag("top"), subdomain_data=domain.facet_tags)
    flow, outside = 4 * y * (1 - y), -1.0
    a = (0.05 * ufl.inner(ufl.grad(T), ufl.grad(v)) + flow * T.dx(0) * v) * ufl.dx
    a += 0.2 * T * v * wall
    L = 0.2 * outside * v * wall

    # The control is a heat source, added to L. It cannot cool, and its power is limited.
    problem = fvi.fem.EllipticControl(
        domain,
        forms=(a, L),
        dirichlet={"left": 0},
        target=1,
        control_quadratic=1e-3,
        lower=0,
        upper=3,
        name="A heated channel",
    )
    result = fvi.solve(problem)

    # States and controls convert to DOLFINx functions, for whatever comes next.
    temperature = problem.state_space.function(problem.state(result.x))
    outlet = ufl.ds(domain.tag("right"), subdomain_data=domain.facet_tags)
    mean = domain.mesh.comm.allreduce(fem.assemble_scalar(fem.form(temperature * outlet)))
    unheated = problem.objective(0)
    if domain.mesh.comm.rank == 0:
        print(f"{result.status} in {result.iterations} Newton steps")
        print(f"cost {result.objective:.4f}, against {unheated:.4f} with no heating")
        print(f"mean temperature at the outlet {mean:.3f}")
    fvi.plots.plot_solution(problem, result, Path(out, "own-forms.png"))
    fvi.fem.write_xdmf(problem, result, Path(out, "own-forms.xdmf"))  # For ParaView.
    return {"result": result, "unheated": unheated, "outlet": mean}


if __name__ == "__main__":
    main(*sys.argv[1:2])
