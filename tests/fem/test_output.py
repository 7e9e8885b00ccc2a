import numpy as np
import pytest

import fvi
from fvi.fem import output
from fvi.plots.fields import plot_fields
from fvi.problem import model_of

pytestmark = [pytest.mark.petsc, pytest.mark.parallel]


def test_control_state_and_active_set_share_one_grid(shared_path):
    import meshio

    domain = fvi.fem.Domain.rectangle([[0, 0], [4, 1]], (4, 1), cell_type="quadrilateral")
    problem = fvi.fem.EllipticControl(
        domain,
        target=0,
        lower=1,
        upper=3,
        source=lambda x, y: -np.clip(np.floor(x) + 0.5, 1, 3),
        dirichlet=lambda x, y: x - y,
    )
    fields = model_of(problem).fields(lambda x, y: np.clip(x, 1, 3)).on_mesh
    output.write_fields(shared_path / "a.xdmf", fields)
    plot_fields(shared_path / "a.png", "title", fields)
    mesh = meshio.read(shared_path / "a.xdmf")
    order = np.argsort(mesh.points[mesh.cells[0].data, 0].mean(axis=1))
    assert mesh.cell_data["control"][0].ravel()[order].tolist() == [1, 1.5, 2.5, 3]
    assert mesh.cell_data["active_set"][0].ravel()[order].tolist() == [-1, 0, 0, 1]
    np.testing.assert_allclose(mesh.point_data["state"].ravel(), mesh.points @ [1, -1], atol=1e-12)
    assert domain.mesh.comm.rank or (shared_path / "a.png").stat().st_size


def test_each_time_step_has_its_grid(shared_path):
    from xml.etree import ElementTree

    import h5py

    domain = fvi.fem.Domain.interval(0, 1, 3)
    problem = fvi.fem.ParabolicControl(domain, horizon=4, steps=2, target=0, dirichlet=None)
    fields = model_of(problem).fields(3).on_mesh
    output.write_fields(shared_path / "a.xdmf", fields)
    plot_fields(shared_path / "a.png", "title", fields)
    grids = ElementTree.parse(shared_path / "a.xdmf").findall("Domain/Grid/Grid")
    assert [float(grid.find("Time").get("Value")) for grid in grids] == [2, 4]
    with h5py.File(shared_path / "a.h5") as file:
        for grid, state in zip(grids, (6, 12), strict=True):
            name = grid.find("Attribute[@Name='state']/DataItem").text.partition(":")[2]
            np.testing.assert_allclose(file[name], state)


def test_a_dirichlet_value_is_no_contact():
    problem = fvi.fem.Obstacle(fvi.fem.Domain.interval(0, 4, 4), lower=-1)
    fields = model_of(problem).fields(lambda x: abs(x - 2) / 2 - 1).on_mesh
    expected = np.where(problem.space.coordinates == 2, -1, 0)
    np.testing.assert_array_equal(fields["active_set"].array, expected)


def test_meshio_and_fvi_read_what_is_written_in_1d(shared_path):
    import meshio

    domain = fvi.fem.Domain.interval(0, 3, 3)
    fvi.fem.write_xdmf(fvi.fem.Obstacle(domain, lower=-1), lambda x: x, shared_path / "a.xdmf")
    mesh = meshio.read(shared_path / "a.xdmf")
    assert (mesh.cells[0].type, len(mesh.cells[0])) == ("line", 3)
    np.testing.assert_array_equal(mesh.point_data["state"].ravel(), mesh.points[:, 0])
    assert repr(fvi.fem.Domain.read(shared_path / "a.xdmf")) == repr(domain)
    problem = fvi.fem.ParabolicControl(domain, horizon=4, steps=2, target=0, dirichlet=None)
    fvi.fem.write_xdmf(problem, 3, shared_path / "b.xdmf")
    with meshio.xdmf.TimeSeriesReader(shared_path / "b.xdmf") as reader:
        reader.read_points_cells()
        time, point_data, _ = reader.read_data(1)
    assert time == 4
    np.testing.assert_allclose(point_data["state"], 12)
