"""Sets, surfaces and assemblies of Abaqus input files."""

import pytest
from mesh_samples import EAST, LEFT, POINTS, RIGHT, WEST, groups, measure, read, write

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]

ASSEMBLY = """*Heading
** A comment, *Node
*Part, name=Plate
*Include, input=nodes.inc
*Element, type=DC2D3, elset=West
 11, 1, 2, 5
 12, 1, 4,
     5
*ELEMENT, TYPE=DC2D3
 13, 2, 3, 6
 14, 2, 6, 5
*Elset, elset="East side", generate
 13, 14, 1
*Elset, elset=Both
 west, "East side"
*End Part
*Assembly, name=Assembly
*Instance, name=Plate-1, part=Plate
 0., 1., 0.
 0., 1., 0., 0., 1., 1., -90.
*End Instance
*Node
 1, 9., 9., 9.
*Elset, elset=West, instance=Plate-1
 11,
*Elset, elset=_Right_S2, internal, instance=Plate-1
 13,
*Surface, type=ELEMENT,
 name=Right
 _Right_S2, S2
*Surface, name=Free
 Plate-1.West,
*Nset, nset=Left, instance=Plate-1
 1, 4
*End Assembly
"""


def test_abaqus_assembly(folder):
    # Stored so that the shift and the turn of the instance bring it to the usual place.
    nodes = "".join(f"{k}, {1 - y}, {x:.1f}D0\n" for k, (x, y, _) in enumerate(POINTS, 1))
    write(folder / "nodes.inc", "*Node\n" + nodes)
    domain = read(folder / "a.inp", ASSEMBLY.replace("\n", "\r\n"))
    assert measure(domain) == pytest.approx(2, rel=1e-13)
    assert groups(domain) == {
        (2, None, "Plate-1.West"): WEST,
        (2, None, "West"): WEST[1:],
        (2, None, "East side"): EAST,
        (2, None, "Both"): WEST + EAST,
        (1, None, "Right"): RIGHT,
        (1, None, "Free"): [*LEFT, (0.5, 0), (0.5, 1)],
        (1, None, "Left"): LEFT,
        (0, None, "Left"): [(0, 0), (0, 1)],
    }


@pytest.mark.parametrize(
    ("kind", "corners", "faces"),
    [
        ("C3D4", ["000", "300", "030", "003"], ["110", "101", "111", "011"]),
        ("C3D8R", ["000", "200", "220", "020", "002", "202", "222", "022"], ["110", "112", "101", "211", "121", "011"]),
    ],
)
def test_abaqus_faces_of_solids(folder, kind, corners, faces):
    text = "*NODE\n" + "".join(f"{k}, {', '.join(x)}\n" for k, x in enumerate(corners, 1))
    text += f"*ELEMENT, TYPE={kind}\n1, {', '.join(map(str, range(1, len(corners) + 1)))}\n"
    text += "".join(f"*SURFACE, NAME=F{k}\n1, S{k}\n" for k in range(1, len(faces) + 1))
    expected = {(2, None, f"F{k}"): [tuple(map(int, x))] for k, x in enumerate(faces, 1)}
    assert groups(read(folder / "a.inp", text)) == expected
