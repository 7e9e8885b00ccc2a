"""Lets any number of results outlive the communicators of their meshes.

Each DOLFINx mesh and function space takes communicators, of which MPICH has 2,048, and a result
holds its space. So when few are left, those that nothing but our spaces holds are shelved: kept as
arrays, from which they are built again when they are next asked for.
"""

import gc
import weakref
from collections.abc import Sequence
from functools import cache, singledispatchmethod
from itertools import count
from typing import Any, ClassVar

from fvi.errors import InputError
from fvi.fem.meshes.blueprints import MeshBlueprint, SpaceBlueprint
from fvi.fem.meshes.building import dolfinx
from fvi.linalg import Comm
from fvi.linalg.comm import spare_communicators
from fvi.linalg.matrix import collect_garbage

#: Shelving starts when fewer communicators than this are left for us and the user's program.
_RESERVE = 256

#: More communicators than one mesh or space takes, with those that it needs on the way.
_TAKEN_AT_ONCE = 16


class KeptMesh:
    """A mesh, for all the spaces on it. It is the same object after the mesh is built again."""

    _by_mesh: ClassVar["weakref.WeakValueDictionary[int, KeptMesh]"] = weakref.WeakValueDictionary()
    _serials = count()

    def __init__(self, mesh: Any) -> None:
        #: Names this mesh on this rank, without keeping it alive.
        self.serial = next(self._serials)
        self.comm = Comm.of(mesh.comm).lasting()
        self._element = mesh.ufl_domain().ufl_coordinate_element()
        self._blueprint: MeshBlueprint | None = None
        self._watch(mesh)

    @classmethod
    def of(cls, mesh: Any) -> "KeptMesh":
        kept = cls._by_mesh.get(id(mesh._cpp_object)) or cls(mesh)
        kept._watch(mesh)
        return kept

    def get(self) -> Any:
        """The DOLFINx mesh. Collective if it is shelved."""
        import ufl

        if self._blueprint is not None:
            self._cpp, self._blueprint = self._blueprint.build(self.comm, self._element), None
        domain = self._domain() if self.is_in_use() else ufl.Mesh(self._element)
        mesh = self._mesh() if self.is_in_use() else None
        self._watch(mesh := mesh or dolfinx().mesh.Mesh(self._cpp, domain))
        return mesh

    def is_in_use(self) -> bool:
        """Whether anything holds the mesh, be it only a UFL expression on it."""
        domain = self._domain()
        return domain is not None and domain.ufl_cargo() is self._cpp

    def shelve(self) -> None:
        if self._blueprint is None:
            self._blueprint = MeshBlueprint(self._cpp)
            del self._by_mesh[id(self._cpp)]
            self._cpp = None

    def _watch(self, mesh: Any) -> None:
        self._cpp = mesh._cpp_object
        self._mesh, self._domain = weakref.ref(mesh), weakref.ref(mesh.ufl_domain())
        self._by_mesh[id(self._cpp)] = self


class KeptSpace:
    """A DOLFINx function space, for one of our spaces. Making it is collective.

    Args:
        V: The function space.
        owner: Our space.
        holders: The owner's cached properties that hold V or its mesh.
    """

    def __init__(self, V: Any, owner: Any, holders: Sequence[str]) -> None:
        self.mesh = KeptMesh.of(V.mesh)
        self._comm = self.mesh.comm
        self._owner, self._holders = weakref.ref(owner), holders
        self._cpp, self._space, self._element = V._cpp_object, weakref.ref(V), V.ufl_element()
        self._blueprint: SpaceBlueprint | None = None
        make_room(self._comm)
        _ledger(self._comm).add(self)

    def get(self) -> Any:
        """V. Collective if it is shelved."""
        if self._blueprint is None and (V := self._space()) is not None:
            return V
        if self._blueprint is not None:
            self._comm.attend()
            make_room(self._comm)
        mesh = self.mesh.get()
        if self._blueprint is not None:
            self._cpp = self._blueprint.build(self._comm, mesh, self._element)
            self._blueprint = None
        V = dolfinx().fem.FunctionSpace(mesh, self._element, self._cpp)
        self._space = weakref.ref(V)
        return V

    def let_go(self) -> dict[str, "weakref.ref[Any]"]:
        """Make the owner drop its holders, and return weak references to them."""
        if (owner := self._owner()) is None:
            return {}
        if self._blueprint is None:
            _ = owner.coordinates  # Cached now, so that one rank alone can still read them.
        cached = vars(owner)
        return {name: weakref.ref(cached.pop(name)) for name in self._holders if name in cached}

    def unused(self, dropped: dict[str, "weakref.ref[Any]"]) -> set[str]:
        """Which of the holders, V and the mesh nothing holds any more on this rank."""
        in_use = {name: holder() is not None for name, holder in dropped.items()}
        in_use |= {"the space": self._space() is not None, "the mesh": self.mesh.is_in_use()}
        return {name for name, is_used in in_use.items() if not is_used}

    def settle(self, dropped: dict[str, "weakref.ref[Any]"], unused: set[str]) -> None:
        """Shelve what is unused on some rank, and give the owner back the rest."""
        if unused & {"the space", "the mesh"} and self._blueprint is None:
            self._blueprint, self._cpp = SpaceBlueprint(self._cpp), None
        if "the mesh" in unused:
            self.mesh.shelve()
        if self._blueprint is None and (owner := self._owner()) is not None:
            vars(owner).update({name: dropped[name]() for name in dropped.keys() - unused})


class _Ledger:
    """The spaces of a group of ranks, under numbers on which the ranks agree."""

    def __init__(self, comm: Comm) -> None:
        self._comm, self._numbers = comm, count()
        self._spaces: weakref.WeakValueDictionary[int, KeptSpace] = weakref.WeakValueDictionary()
        #: So many more meshes and spaces surely fit, before the communicators are counted again.
        self.credit = 0

    def add(self, space: KeptSpace) -> None:
        self._spaces[next(self._numbers)] = space

    def shelve_unused(self) -> None:
        """Collective. The ranks' programs may hold different things, but must end up alike."""
        spaces = dict(self._spaces)
        dropped = {number: space.let_go() for number, space in spaces.items()}
        release_compiled_forms()  # The program's own, too.
        gc.collect()
        own = {number: space.unused(dropped[number]) for number, space in spaces.items()}
        unused = self._comm.mpi.allreduce(own, op=_united) if self._comm.size > 1 else own
        for number, space in spaces.items():
            space.settle(dropped[number], unused[number])
        collect_garbage(self._comm)


def make_room(comm: Comm) -> None:
    """Make sure of the communicators for another mesh or space. Collective."""
    comm = comm.lasting()
    ledger = _ledger(comm)
    if ledger.credit:
        ledger.credit -= 1
        return
    if (spare := comm.min(float(spare_communicators(_RESERVE)))) < _RESERVE:
        ledger.shelve_unused()
        if comm.size > 1:
            _ledger(Comm.alone()).shelve_unused()
        spare = comm.min(float(spare_communicators(_RESERVE)))
    if spare < _TAKEN_AT_ONCE:
        raise InputError(
            "MPI is running out of communicators: each PDE problem, mesh and DOLFINx function that "
            "the program keeps holds some. Keep only results and vectors, of which there may be "
            "any number."
        )
    ledger.credit = int(spare) // _TAKEN_AT_ONCE - 1


def release_compiled_forms() -> None:
    """Let go of the forms that have been compiled, each of which would keep its mesh for ever.

    In some versions of Python a `singledispatchmethod` caches every object that it was called on,
    by a weak key that its own value holds. UFL's traversers are such objects, and hold the form.
    """
    from ufl.corealg.dag_traverser import DAGTraverser

    kinds: list[type] = [DAGTraverser]
    while kinds:
        kinds += (kind := kinds.pop()).__subclasses__()
        methods = (each for each in vars(kind).values() if isinstance(each, singledispatchmethod))
        for attribute in (each for method in methods for each in vars(method).values()):
            if isinstance(attribute, weakref.WeakKeyDictionary):
                attribute.clear()


@cache
def _ledger(comm: Comm) -> _Ledger:
    return _Ledger(comm)


def _united(first: dict[int, set[str]], second: dict[int, set[str]]) -> dict[int, set[str]]:
    return {key: first.get(key, set()) | second.get(key, set()) for key in first.keys() | second}
