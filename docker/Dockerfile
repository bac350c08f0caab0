# Build from the root of a clone. docs/container.md has the commands.
ARG BASE=debian:13

FROM ${BASE} AS installed

# Open MPI 5.0's default topology component can deadlock on the graph communicators that DOLFINx makes.
# Its refusal of root would stop rootless engines, where root is the user who owns the mounted folder.
# With threads, Scotch partitions a mesh differently each time, and runs would differ in their last digits.
ENV PATH=/opt/venv/bin:$PATH \
    HOME=/home/fracdg \
    OMPI_MCA_topo=basic \
    OMPI_ALLOW_RUN_AS_ROOT=1 \
    OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
    SCOTCH_PTHREAD_NUMBER=1
WORKDIR /data
# As process 1, Python would ignore the SIGTERM of `docker stop`.
ENTRYPOINT ["tini", "-s", "--"]
CMD ["fracdg", "--help"]

# A base with its own FEniCSx keeps it, and its virtual environment. Forms are compiled at run time, hence gcc.
# Ubuntu bases already have a user 1000. The home is open to all, for the caches of whoever --user names.
RUN set -eu; \
    packages="gcc libosmesa6 python3-dev tini"; \
    python3 -c "import dolfinx" 2>/dev/null || \
        packages="$packages libopenblas0-pthread openmpi-bin python3-dolfinx python3-dolfinx-real python3-venv"; \
    apt-get update -qq; \
    DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends $packages; \
    apt-get clean; \
    rm -rf /var/lib/apt/lists/*; \
    [ -n "${VIRTUAL_ENV:-}" ] || python3 -m venv --system-site-packages /opt/venv; \
    getent passwd 1000 || useradd --uid 1000 --user-group --no-create-home fracdg; \
    rm -rf /home/fracdg; \
    install -d -m 1777 /home/fracdg /data

# Dependencies come before the source, so that an edit does not fetch them again.
COPY pyproject.toml docker/install_dependencies.py /opt/build/
RUN --mount=type=secret,id=certificates python /opt/build/install_dependencies.py plot

COPY . /opt/fracdg
RUN python -m pip install --quiet --no-cache-dir --no-index --no-deps --no-build-isolation --editable /opt/fracdg \
    && python -m compileall -q /opt/fracdg/fracdg \
    && chmod -R a+rX /opt/fracdg


FROM installed AS test
RUN apt-get update -qq && apt-get install -qq --no-install-recommends make && rm -rf /var/lib/apt/lists/*
RUN --mount=type=secret,id=certificates python /opt/build/install_dependencies.py dev && chown -R 1000 /opt/fracdg
WORKDIR /opt/fracdg
USER 1000


# The last stage is the default target.
FROM installed
USER 1000
