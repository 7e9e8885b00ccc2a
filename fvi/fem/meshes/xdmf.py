"""XDMF files. meshio reads one grid at a time, and DOLFINx writes facet tags as further grids."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from fvi import limits, text
from fvi.errors import InputError
from fvi.fem.meshes.content import Content, split_by_tag


def read(path: Path, max_bytes: int) -> Content:
    """The first grid, with the facet tags in it or in grids that share its points."""
    # Decoded already, so the declaration's encoding no longer holds.
    source = re.sub(r"^\s*<\?xml.*?\?>", "", text.decode(text.read_bytes(path, max_bytes)))
    if "<!ENTITY" in source:
        raise InputError("it defines XML entities, which are not supported. Write them out.")
    grids = [
        g for g in ElementTree.fromstring(source).iter("Grid") if g.find("Topology") is not None
    ]
    geometry = grids[0].find("Geometry") if grids else None
    if geometry is None:
        raise InputError("it holds no grid with a Topology and a Geometry")
    first = _read_grid(path, grids[0], geometry)
    dimension = max(block.dim for block in first.cells)
    blocks = _tagged_blocks(first)
    for grid in grids[1:]:
        if grid.find("Geometry") is None:
            more = _tagged_blocks(_read_grid(path, grid, geometry))
            blocks += [(block, tags) for block, tags in more if block.dim == dimension - 1]
    names = {(int(d), int(tag)): name for name, (tag, d) in first.field_data.items()}
    return Content(first.points, blocks, names)


def _read_grid(path: Path, grid: ElementTree.Element, geometry: ElementTree.Element) -> Any:
    from meshio.xdmf.main import XdmfReader

    root = ElementTree.Element("Xdmf")
    alone = ElementTree.SubElement(ElementTree.SubElement(root, "Domain"), "Grid")
    alone.append(geometry)
    alone.extend(part for part in grid if part.tag == "Topology" or part.get("Center") == "Cell")
    alone.extend(part for part in grid.findall("Information") if part.text)
    for part in alone.iter():
        if part.get("TopologyType", "").startswith("Poly"):
            part.set("TopologyType", part.attrib["TopologyType"].capitalize())
        if part.tag == "DataItem":
            _prepare(part, path.parent)
    return XdmfReader(path).read_xdmf3(root)


def _prepare(item: ElementTree.Element, folder: Path) -> None:
    """Check a data item, and fill in what meshio would get wrong."""
    entries = 1
    for length in item.get("Dimensions", "").split():
        entries *= int(length)
    limits.require_memory("reading it", 100 * entries, "Use a coarser mesh, and refine it.")
    storage = item.attrib.setdefault("Format", "XML")
    name = (item.text or "").strip()
    if storage == "XML":
        item.set("Precision", "8")
        return
    if storage == "HDF":
        name = name.rpartition(":")[0]
    else:
        item.text = str(folder / name)
    if not (folder / name).is_file():
        raise InputError(f"its data file {name!r} is missing. Keep the two files together.")


def _tagged_blocks(mesh: Any) -> list[tuple[Any, list[int]]]:
    """The blocks, split by Gmsh's physical tags, or else by the first data of whole numbers."""
    candidates = sorted(mesh.cell_data.items(), key=lambda item: item[0] != "gmsh:physical")
    for name, values in candidates:
        whole = all(v.size == len(v) and (v == v.round()).all() for v in values)
        if whole and name != "gmsh:geometrical":
            return [
                part
                for block, tags in zip(mesh.cells, values, strict=True)
                for part in split_by_tag(block, tags.ravel().astype(int))
            ]
    return [(block, []) for block in mesh.cells]
