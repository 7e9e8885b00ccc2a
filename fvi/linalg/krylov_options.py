"""PETSc's options for the Krylov solvers and their preconditioners."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fvi.linalg.factorisations import Options

#: Multigrid has failed after so many Krylov steps: the first number where a factorisation is
#: affordable and can take over, and otherwise the second.
_STEPS_BEFORE_FACTORING, _MOST_STEPS = 30, 500

#: An incomplete factorisation has no coarse mesh, so its steps grow with the cells a side. It is
#: the last resort, and gets this many.
_MOST_SCHWARZ_STEPS = 5000

#: Algebraic multigrid ignores couplings weaker than this, such as the zeros that remain in the rows
#: of fixed unknowns. With PETSc's default, an obstacle's solves take up to one more Krylov step.
_WEAK_COUPLING = 1e-10

#: At a zero on the diagonal, PETSc's SOR raises an error on that rank alone, and the others wait.
#: With this added it overflows instead, which all ranks see. No other entry changes.
_SOR_SHIFT = 1e-300


def krylov(preconditioner: str, *, symmetric: bool, is_type_given: bool) -> Options:
    """CG or GMRES. If the user has named another method, it keeps its own side to precondition."""
    options: Options = {
        "ksp_type": "cg" if symmetric else "gmres",
        "pc_type": preconditioner,
        "ksp_atol": 0.0,  # The default takes a small b for 0.
    }
    if not symmetric and not is_type_given:
        options["ksp_pc_side"] = "right"  # So that GMRES tests the true residual.
    return options


def multigrid(coarse: Options | None, *, may_factor: bool) -> Options:
    """A V-cycle: geometric with these options on its coarsest mesh, or without them algebraic."""
    options: Options = {
        "ksp_max_it": _STEPS_BEFORE_FACTORING if may_factor else _MOST_STEPS,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
        "mg_levels_pc_sor_diagonal_shift": _SOR_SHIFT,
    }
    if coarse is None:
        return options | {"pc_gamg_threshold": _WEAK_COUPLING, "pc_gamg_reuse_interpolation": False}
    options["pc_mg_galerkin"] = "both"
    return options | {f"mg_coarse_{name}": value for name, value in coarse.items()}


def schwarz(incomplete: Options) -> Options:
    """Additive Schwarz with this incomplete factorisation."""
    return incomplete | {"ksp_max_it": _MOST_SCHWARZ_STEPS}


@contextmanager
def as_defaults(database: Any, defaults: Options) -> Iterator[None]:
    """Within the block, PETSc's database also holds the options that the user has not given."""
    missing = [name for name in defaults if not database.hasName(name)]
    for name in missing:
        database.setValue(name, defaults[name])
    try:
        yield
    finally:
        for name in missing:
            database.delValue(name)
