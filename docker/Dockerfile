# Build from the checkout's root: docker build -f docker/Dockerfile -t fvi .
ARG BASE=docker.io/library/debian:13-slim
FROM ${BASE}

# The compiler stays in the image, since DOLFINx compiles each new form.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb \
    && useradd --create-home --uid 1000 fvi

# MPI keeps to this machine, where UCX cannot pick an unusable network device.
ENV PATH=/opt/venv/bin:$PATH \
    XDG_CACHE_HOME=/var/cache/fvi \
    NUMBA_CACHE_DIR=/var/cache/fvi/numba \
    MPLCONFIGDIR=/var/cache/fvi/matplotlib \
    UCX_TLS=self,sm,tcp \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1

# The dependencies come first, so that a change of the code reuses their layer.
# The optional secret `ca` is a proxy's certificate bundle, which stays out of the image.
COPY pyproject.toml constraints.txt /opt/source/
RUN --mount=type=secret,id=ca \
    if [ -s /run/secrets/ca ]; then export PIP_CERT=/run/secrets/ca; fi \
    && cd /opt/source \
    && python3 -m venv /opt/venv \
    && python -c 'import tomllib; p = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
print("setuptools", *p["dependencies"], *p["optional-dependencies"]["fenicsx"], sep="\n")' \
        >requirements.txt \
    && pip install --quiet --no-cache-dir -c constraints.txt -r requirements.txt

COPY README.md LICENSE /opt/source/
COPY fvi /opt/source/fvi
RUN pip install --quiet --no-cache-dir --no-index --no-deps --no-build-isolation /opt/source \
    && rm -r /opt/source

COPY controls /opt/fvi/controls
COPY meshes /opt/fvi/meshes
COPY demos /opt/fvi/demos
COPY docker/control-demos docker/warm-caches /usr/local/bin/

# Anyone may write the caches: with --user the container has another user, who adds kernels and
# forms of their own.
RUN warm-caches \
    && mkdir /out \
    && chown fvi /out \
    && chmod -R a+rwX /var/cache/fvi \
    && chmod -R a+rX /opt/fvi

USER fvi
WORKDIR /out
ENTRYPOINT ["fvi"]
CMD ["--help"]
