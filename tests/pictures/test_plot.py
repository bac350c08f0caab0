"""Pictures. What needs PyVista is reported as skipped where there is no OpenGL, and never drawn by Matplotlib."""

from io import BytesIO

import matplotlib
import numpy as np
import pytest
from helpers import COMM, box, run
from matplotlib.figure import Figure
from PIL import Image, ImageSequence
from shapes import bent, rising

import fracdg
from fracdg.pictures.opengl import working_window
from fracdg.pictures.request import Request
from fracdg.pictures.tessellation import Tessellation
from fracdg.spatial.geometry import Geometry, bounding_box

parallel = pytest.mark.parallel
SCALE = matplotlib.colormaps["viridis"](np.arange(256))[:, :3] * 255


def quadratic(x):
    return x[0] ** 2 + x[0] * x[1] - x[2] ** 2


def levels(image, stride=97):
    """The rows and columns of the pixels of a flat field, and their places on the colour scale, from 0 to 1."""
    pixels = np.array(image.convert("RGB"), dtype=int)
    coloured = np.ptp(pixels, axis=2) > 40
    columns = np.flatnonzero(coloured.any(axis=0))
    coloured[:, columns[np.flatnonzero(np.diff(columns) > 1)[-1] + 1] :] = False  # the colour bar
    rows, columns = np.nonzero(coloured)
    rows = rows[::stride]
    columns = columns[::stride]
    return rows, columns, np.linalg.norm(pixels[rows, columns][:, None] - SCALE, axis=2).argmin(axis=1) / 255


def need_opengl():
    if not COMM.bcast(working_window() if COMM.rank == 0 else None):
        pytest.skip("PyVista needs OpenGL; on Debian: apt install libosmesa6")


@pytest.fixture(params=["pyvista", "matplotlib"])
def backend(request):
    if request.param == "pyvista":
        need_opengl()
    return request.param


@pytest.fixture(scope="module")
def line():
    return rising(box(1, 6), quadratic, 2, np.linspace(0, 1, 257))


@pytest.fixture(scope="module")
def square():
    return rising(box(2, 3, side=1e-5), lambda x: (x[0] + 2 * x[1]) / 3e-5)


@pytest.fixture(scope="module")
def cube():
    return rising(box(3, 2), quadratic, 2)


@parallel
@pytest.mark.parametrize(("dimension", "tensor_cells"), [(1, False), (2, False), (2, True), (3, False), (3, True)])
def test_tessellations_cover_the_mesh_or_its_slices_once(dimension, tensor_cells):
    through = [0.5, 0.3, 1]  # in faces between cells, across cells, and in the boundary
    u = rising(box(dimension, 2, tensor_cells=tensor_cells), quadratic, 2).at(1)
    geometry = Geometry(u.function_space.mesh)
    tessellation = Tessellation(u.function_space, geometry, bounding_box(geometry.mesh), np.array(through))
    values = tessellation.values(u)
    np.testing.assert_allclose(values, quadratic(tessellation.points.T) + 1, rtol=0, atol=1e-6)
    sides = tessellation.points[tessellation.simplices[:, 1:]] - tessellation.points[tessellation.simplices[:, :1]]
    sizes = np.linalg.norm(sides[:, 0] if dimension == 1 else np.cross(sides[:, 0], sides[:, 1]) / 2, axis=1)
    assert sizes.sum() == pytest.approx((3 if dimension == 3 else 1) * (COMM.rank == 0))
    assert dimension < 3 or (np.abs(tessellation.points - through).min(axis=1) < 1e-6).all()


@parallel
def test_profiles(line):
    figure = line.plot(title="Rising")
    if COMM.rank > 0:
        assert figure is None
        return
    (axes,) = figure.axes
    times = np.array([1, 3, 9, 28, 84, 256]) / 256
    assert axes.get_title() == "Rising"
    assert [text.get_text() for text in axes.get_legend().texts] == [f"t = {t:.4g}" for t in times]
    for curve, t in zip(axes.lines, times, strict=True):
        x, u = curve.get_data()
        assert (np.diff(x) > 0).all() and x[[0, -1]] == pytest.approx([0, 1])
        assert u == pytest.approx(x**2 + t)
    assert figure._repr_png_().startswith(b"\x89PNG")


@parallel
def test_surface(line):
    figure = line.plot(times=[1, 0, 0.5], kind="surface")
    if COMM.rank == 0:
        assert figure.axes[0].get_zlim() == pytest.approx((0, 2))
        assert figure.axes[0].get_ylim() == (0, 1)


@parallel
def test_the_colours_are_the_values_on_a_tiny_square(folder, square, backend):
    square.plot(folder / "new" / "u.PNG", limits=(0.5, 2.5), backend=backend)
    rows, columns, found = levels(Image.open(folder / "new" / "u.PNG"))
    assert np.ptp(rows) == pytest.approx(np.ptp(columns), abs=2) and np.ptp(rows) > 400
    x, y = (columns - columns.min()) / np.ptp(columns), (rows.max() - rows) / np.ptp(rows)
    assert np.quantile(np.abs(0.5 + 2 * found - ((x + 2 * y) / 3 + 1)), 0.98) < 0.02


@pytest.mark.parametrize("value", [0.0, 7e-30])
def test_a_constant_field_has_one_colour(folder, value):
    rising(box(2, 3), value).plot(folder / "u.png", 0)
    assert np.quantile(np.abs(levels(Image.open(folder / "u.png"))[2] - 0.5), 0.98) < 0.01


@parallel
def test_the_frames_of_an_animation_share_one_scale(folder, square, backend):
    square.plot(folder / "u.gif", [0, 0.5, 1], backend=backend)
    means = [levels(frame)[2].mean() for frame in ImageSequence.Iterator(Image.open(folder / "u.gif"))]
    assert means == pytest.approx([0.25, 0.5, 0.75], abs=0.01)


@pytest.mark.parametrize(("steps", "frames"), [(3, 4), (40, 40), (41, 40), (2**15, 40)])
def test_an_animation_has_a_bounded_number_of_frames(steps, frames):
    defaults = dict.fromkeys(["times", "kind", "title", "limits", "through"])
    times = Request(2, np.eye(2, 3), np.linspace(0, 1, steps + 1), path="u.gif", backend="auto", **defaults).times
    assert times.size == frames and times[-1] == 1 and (np.diff(times) > 0).all()


@parallel
def test_panels(cube):
    figure = cube.plot(times=[1, 0.25], backend="matplotlib", through=[0.2, 0.5, 0.5])
    if COMM.rank == 0:
        assert isinstance(figure, Figure)
        assert [axes.get_title() for axes in figure.axes] == ["t = 0.25", "t = 1", "u"]
        assert figure.axes[2].get_ylim() == pytest.approx((0.25 - 1, 1 + 1.75), abs=1e-5)


@pytest.fixture(scope="module", params=["volume", "surface", "curve"])
def in_space(request):
    """u rises with x, which points to the right in the picture."""
    dimension, bend, side = {
        "volume": (3, lambda x: 1e-5 * x, 1e-5),
        "surface": (2, lambda x: [*x, x[0] ** 2], 1),
        "curve": (1, lambda x: [x[0], x[0] ** 2], 1),
    }[request.param]
    return rising(bent(dimension, 2, bend), lambda x: x[0] / side, 2)


def appearance(solution, folder, backend):
    """Three quantiles of a picture's levels, and the levels' correlations with the directions right and up."""
    solution.plot(folder / f"{backend}.png", backend=backend)
    rows, columns, found = levels(Image.open(folder / f"{backend}.png"), stride=7)
    return np.quantile(found, [0.1, 0.5, 0.9]), np.corrcoef([found, columns, -rows])[0, 1:]


@parallel
def test_colours_in_space_rise_with_u_over_the_whole_scale(folder, in_space, backend):
    (low, _, high), (rightwards, _) = appearance(in_space, folder, backend)
    assert low < 0.25 and high > 0.85
    assert rightwards > 0.85


@parallel
def test_both_backends_draw_the_same_colours_in_the_same_places(folder, in_space):
    need_opengl()
    rendered = appearance(in_space, folder, "pyvista")
    painted = appearance(in_space, folder, "matplotlib")
    assert rendered[0] == pytest.approx(painted[0], abs=0.04)
    assert rendered[1] == pytest.approx(painted[1], abs=0.04)


def test_auto_takes_pyvista_wherever_it_can_draw(square):
    canvas = square.plot()
    assert isinstance(canvas, Figure) == (working_window() is None)
    if not isinstance(canvas, Figure):
        canvas.close()


def test_a_notebook_shows_the_field(square, backend):
    _, _, found = levels(Image.open(BytesIO(square.plot(limits=(1, 2), backend=backend)._repr_png_())))
    assert (found.min(), found.mean(), found.max()) == pytest.approx((0, 0.5, 1), abs=0.06)


def test_other_formats(folder, line):
    for name, start in [("u.pdf", b"%PDF"), ("u.svg", b"<?xml"), ("u.jpg", b"\xff\xd8")]:
        line.plot(folder / name, 1)
        assert (folder / name).read_bytes().startswith(start)


def test_without_opengl_there_is_a_picture_or_an_error_and_pyplot_is_left_alone(folder):
    script = """if True:
        from mpi4py import MPI
        import sys, dolfinx.mesh, fracdg
        assert not {"matplotlib", "pyvista"} & set(sys.modules)
        from fracdg.pictures import opengl
        opengl._TRIAL = "import os; os._exit(139)"
        problem = fracdg.Problem(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2), 0.5, initial=1.0)
        solution = fracdg.solve(problem, fracdg.TimeGrid([0, 1]))
        solution.plot("u.png")
        assert "matplotlib.pyplot" not in sys.modules
        try:
            solution.plot("u.png", backend="pyvista")
        except RuntimeError as error:
            print(error)
    """
    # VTK cannot be kept from an OpenGL that is installed, so the trial ends as it does without one.
    output = run(["-c", script], cwd=folder)
    assert "needs OpenGL" in output
    assert levels(Image.open(folder / "u.png"))[2].size > 1000


@parallel
def test_bad_arguments(folder, line, square, cube):
    line.plot(folder / "u.png", 1)
    sparse = fracdg.solve(square.problem, fracdg.TimeGrid.uniform(1, 4), save=[1])
    for solution, arguments, error, message in [
        (line, {"path": folder / "u.mp4"}, ValueError, r"path must end in one of \.png"),
        (line, {"path": folder / "u.png" / "u.png"}, NotADirectoryError, "cannot write"),
        (line, {"kind": "slices"}, ValueError, "one of 'profiles', 'surface', got 'slices'"),
        (line, {"kind": "surface", "times": 1}, ValueError, "at least two times"),
        (line, {"kind": "surface", "path": folder / "u.gif"}, ValueError, "cannot be an animation"),
        (line, {"backend": "pyvista"}, ValueError, "neither on an interval"),
        (line, {"title": 3}, TypeError, "title must be a string"),
        (line, {"limits": (1, 1)}, ValueError, r"limits must be \(low, high\)"),
        (sparse, {"times": 0.5}, ValueError, "times = 0.5 was not kept"),
        (square, {"times": np.linspace(0, 1, 25)}, ValueError, "at most 24 times"),
        (square, {"through": [0, 0, 0]}, ValueError, "through is for slices"),
        (cube, {"through": [0, 0, 2]}, ValueError, "through must be a point between"),
        (cube, {"backend": "vtk"}, ValueError, "backend must be one of"),
    ]:
        with pytest.raises(error, match=message):
            solution.plot(**arguments)
    assert [path.name for path in folder.iterdir()] == ["u.png"]
