"""Install what the pyproject.toml beside this file needs, with the extras named as arguments, but not fracdg itself."""

import re
import subprocess
import sys
import tomllib
from importlib.metadata import distributions, version
from pathlib import Path

HERE = Path(__file__).parent
CERTIFICATES = Path("/run/secrets/certificates")
# Built against each other in the base: a conflict must fail the build, not replace one of them.
KEPT = re.compile(r"numpy|scipy|mpi4py|petsc4py|fenics[-_].*", re.IGNORECASE)


def requirements(project, extra):
    for requirement in project["optional-dependencies"][extra]:
        if own := re.fullmatch(rf"{project['name']}\[(.*)\]", requirement):
            for other in own[1].split(","):
                yield from requirements(project, other.strip())
        else:
            yield requirement


def main(extras):
    settings = tomllib.loads((HERE / "pyproject.toml").read_text())
    project = settings["project"]
    # With Hatchling's editable helper in place too, installing the source needs no network.
    wanted = [*settings["build-system"]["requires"], "editables", *project["dependencies"]]
    wanted += [requirement for extra in extras for requirement in requirements(project, extra)]

    kept = sorted({found.name for found in distributions() if KEPT.fullmatch(found.name or "")})
    constraints = HERE / "constraints.txt"
    constraints.write_text("".join(f"{name}=={version(name)}\n" for name in kept))

    options = ["--no-cache-dir", "--progress-bar=off", "--prefer-binary", f"--constraint={constraints}"]
    if CERTIFICATES.is_file() and CERTIFICATES.stat().st_size:
        options.append(f"--cert={CERTIFICATES}")
    return subprocess.call([sys.executable, "-m", "pip", "install", *options, *wanted])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
