"""Case files from other systems give the same case, and bad ones a message with the key or line and the cause."""

import codecs
import json
import shutil
import warnings

import pytest
from case_files import ROD, case
from helpers import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st

from fracdg.cases.keys import TABLE_KEYS, TOP_KEYS
from fracdg.cases.text import load

ACCENTED = "# 5 µm\n" + ROD.replace("[[0.25], [0.5]]", '{ "près" = [0.25] }')


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_encodings_and_line_ends(encoding, mark, newline):
    assert load((mark + ACCENTED.replace("\n", newline)).encode(encoding)) == load(ACCENTED.encode())


def test_a_code_page_is_guessed_aloud_unless_only_comments_need_it():
    with pytest.warns(UserWarning, match="code page 1252, which gives è$"):
        assert load(ACCENTED.encode("cp1252")) == load(ACCENTED.encode())
    with warnings.catch_warnings(action="error"):
        assert load(codecs.BOM_UTF8 + b"# 20 \xb0C \x81\n" + ACCENTED.encode()) == load(ACCENTED.encode())


def test_spaces_from_a_word_processor():
    assert load(ROD.replace(" ", "\xa0").encode()) == load(ROD.encode())


@pytest.mark.parametrize(
    ("written", "path"),
    [
        (r'"meshes\new.msh"', "meshes/new.msh"),
        (r'"meshes\\new.msh"', "meshes/new.msh"),
        (r"'meshes\new.msh'", "meshes/new.msh"),
        (r'".\Users\ugly\t.msh"  # not "a\b"', "Users/ugly/t.msh"),
        (r'"meshes\\pr\u00e8s.msh"', "meshes/près.msh"),
    ],
)
def test_backslashes_in_paths(written, path, tmp_path):
    (tmp_path / path).parent.mkdir(parents=True)
    shutil.copy(ROOT / "meshes/pentagon.msh", tmp_path / path)
    read = case(tmp_path, text=f"alpha = 1\nmesh = {written}\ncheckpoint = {written}\ntime.points = [0, 1]")
    assert read.options["checkpoint"] == tmp_path / path and "wall" in repr(read.problem.domain)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("alpha", "alhpa", "unknown key alhpa; did you mean 'alpha'"),
        ("steps", "Step", "unknown key time.Step; did you mean 'steps'"),
        ("alpha = 0.6", "", "alpha is missing"),
        ("alpha = 0.6", "alpha = 0.6\nend = 1", r"end belongs in the table \[time\]"),
        ("steps = 8", "steps = 8\nmethod = 'fft'", "time.method; method belongs at the top"),
        ("[time]", "[petsc_options]\nform = 'caputo'\n[time]", "form belongs at the top"),
        ("[time]", "[boundary]\nsource = 1\n[time]", "source belongs at the top"),
        ("0.6", "0,6", "line 1, 'alpha = 0,6': a decimal comma"),
        ("0.6", '"0,6"', "alpha: .*a decimal comma"),
        ("[[0.25], [0.5]]", "[0,25, 0,5]", "line 10, .*a decimal comma"),
        ("[[0.25], [0.5]]", "[[0,25]]", r"output.probes\[0\] must be a point with 1 coordinate, .*decimal points"),
        ("0.6", ".6", "line 1, .*digits on both sides"),
        ("0.6", "0.6\nalpha = 1", "line 2, .*given twice"),
        ("0.6", "0.6\nprogress = True", "line 2, .*lower case"),
        ('"sin(pi*x)"', "sin(pi*x)", "line 3, .*need quotes"),
        ('"sin(pi*x)"', "\u201cx\u201d", "line 3, .*straight"),
        ("{ size = [1.0], cells = [8] }", r'"C:\Users\me\a.msh"', "mesh = 'C:/Users/me/a.msh' is on a Windows drive"),
        ("0.6", "[" * 5000, "nested too deeply"),
        ("steps = 8", "steps = 8\ntol = 1e-3", "time.steps and time.tol exclude each other"),
        ("0.6", "0.6\ntime_degree = 1.0", "time_degree must be a whole number"),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes_in_the_file(old, new, message, tmp_path):
    with pytest.raises((ValueError, TypeError), match=message):
        case(tmp_path, text=ROD.replace(old, new))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("override", "message"),
    {
        "alpha": "write KEY=VALUE",
        "alpha=": "write KEY=VALUE",
        "a b=1": "is not a key",
        "alpha.x=1": "alpha is not a table",
        "alpha=true": "alpha must be a number, got true",
        "alpha=nan": "alpha must be finite",
        "alpha=1" + "0" * 400: "alpha must be finite",
        "alpha=2020-01-01": "alpha must be a number, got the date",
        "alpha=2.5": r"alpha must lie in \(0, 2\)",
        "time=1": "time must be a table",
        "time={}": r"\[time\] must give",
        "time.steps=many": "time.steps must be a whole number .* got the text 'many'",
        "time.end=-1": "time.end must be positive",
        "time.points=[0, 2, 1]": "time.points: grid points must increase",
        "output.times=[2]": r"output.times must lie in \[0, 1\]",
        "output.probes=[1.5]": r"output.probes has the point \[1.5\], which lies outside",
        "output.probes={ t = 0.5 }": "other than t",
        "mesh=none.msh": "mesh: there is no file .*none.msh",
        "mesh.size=1e308": "mesh.size must lie between",
        "mesh.cells=[4, 4]": "must have the same length",
        "mesh={ size = 1, cells = [99999, 99999, 99999] }": "mesh.cells = .* of memory",
        "mesh.cell_type=hexahedron": "mesh.cell_type must be one of 'interval'",
        "initial=x*t": "initial: .*t cannot appear here",
        "initial={ core = 1 }": "initial.core: the mesh has no group 'core'; its groups are 'xmin'",
        "initial={ pont = [0.5] }": "did you mean 'point'",
        "source=[1, 2]": r"source\[0\] must be an expression in quotes or a table",
        "source=['sin(x*t)']": "must be a sum of products",
        "diffusivity=[1, 2]": "diffusivity must be a scalar or a 1 by 1 tensor",
        "reaction=gamma(u)": "reaction: gamma can only be applied to constants",
        "boundary=0": "boundary must be one of",
        "boundary.dirichelt=0": "did you mean 'dirichlet'",
        "boundary.xmim.flux=0": "did you mean 'xmin'",
        "boundary.xmin=1": "boundary.xmin must be one of",
        "boundary={ flux = 1, dirichlet = 0 }": "boundary must be one of",
        "boundary={ flux = 1, xmin.flux = 0 }": "flux cannot hold for the whole",
        "boundary.robin={ ambient = 1 }": "boundary.robin.coefficient is missing",
        'boundary."x == 2".flux=1': 'boundary."x == 2" marks no boundary facet',
        "petsc_options.ksp_rtol=inf": "petsc_options.ksp_rtol must be finite",
    }.items(),
    ids=lambda text: text[:30],
)
def test_bad_values(override, message, folder):
    with pytest.raises((ValueError, TypeError, FileNotFoundError), match=message):
        case(folder, override)


INNER = ["dirichlet", "flux", "robin", "coefficient", "ambient", "point", "weight", "space", "time", "xmin", "1", "x<1"]
INNER += ["outflow", "caputo", "order", "tempering", "distributed_order", "exchange", "region", "part", "cumulative"]
KEYS = [*TOP_KEYS, *(f"{table}.{key}" for table, keys in TABLE_KEYS.items() for key in keys)]
SCALARS = ["0", "1", "3", "-1", "0.5", "1e308", "nan", "true", "07:30:00", '""', '"x"', '"x*t"', '"u"', '"fft"', '"."']
VALUES = st.recursive(
    st.sampled_from(SCALARS),
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]")
        | st.dictionaries(st.sampled_from(INNER), inner, max_size=2).map(
            lambda table: "{" + ", ".join(f"{json.dumps(key)} = {value}" for key, value in table.items()) + "}"
        )
    ),
    max_leaves=5,
)


def assert_case_or_clear_error(folder, *overrides, text=ROD):
    """The error must be fracdg's own, rather than one that escaped from Python or a library."""
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            read = case(folder, *overrides, text=text)
    except (ValueError, TypeError, FileNotFoundError) as error:
        assert any(word in str(error) for word in (*TOP_KEYS, "line ", "unknown key", "UTF-8")), error
        assert "\n" not in str(error)
    else:
        json.dumps(read.tables, allow_nan=False)


@settings(max_examples=150)
@given(key=st.sampled_from([*KEYS, *["source", "boundary", "boundary.xmin", "derivative"] * 4]), value=VALUES)
def test_any_value_gives_a_case_or_a_clear_error(key, value, tmp_path_factory):
    assert_case_or_clear_error(tmp_path_factory.getbasetemp(), f"{key}={value}")


@pytest.mark.parametrize("value", ["nan", "07:30:00", "[1, nan]", "{ a = 2026-01-01 }"])
def test_a_run_refuses_what_it_could_not_record_in_the_keys_of_a_fit(value, tmp_path):
    for key in TABLE_KEYS["fit"]:
        with pytest.raises((ValueError, TypeError), match=rf"fit\.{key}"):
            case(tmp_path, f"fit.{key}={value}")


@settings(max_examples=100)
@given(start=st.integers(0, len(ROD)), length=st.integers(0, 4), junk=st.binary(max_size=3))
def test_any_damage_gives_a_case_or_a_clear_error(start, length, junk, tmp_path_factory):
    data = ROD.encode()
    assert_case_or_clear_error(tmp_path_factory.getbasetemp(), text=data[:start] + junk + data[start + length :])
