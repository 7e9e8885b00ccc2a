"""XDMF files. meshio reads one grid at a time, and DOLFINx writes facet tags as further grids."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from fvi.errors import InputError
from fvi.fem.meshes.content import Content
from fvi.fem.meshes.formats import source
from fvi.fem.meshes.formats.groups import group_names, tagged_blocks


def read(path: Path) -> Content:
    """The first grid, with the facet tags in it or in grids that share its points."""
    grids = [g for g in source.read_xml(path).iter("Grid") if g.find("Topology") is not None]
    geometry = grids[0].find("Geometry") if grids else None
    if geometry is None:
        raise InputError("it holds no grid with a Topology and a Geometry")
    first = _read_grid(path, grids[0], geometry)
    dimension = max(block.dim for block in first.cells)
    blocks = tagged_blocks(first)
    for grid in grids[1:]:
        if grid.find("Geometry") is None:
            more = tagged_blocks(_read_grid(path, grid, geometry))
            blocks += [(block, tags) for block, tags in more if block.dim == dimension - 1]
    return Content(first.points, blocks, group_names(first))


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
    source.require_room_for(entries)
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
