# From the project's root:
#   docker build -f docker/Dockerfile -t gpuswitch:cuda .
#   docker build -f docker/Dockerfile -t gpuswitch:cpu --build-arg FLAVOUR=cpu .
# CUDA comes from Python wheels, so both images have a plain base and need only the host's driver.
ARG BASE=python:3.14-slim-trixie

# hadolint ignore=DL3006
FROM ${BASE} AS build
ARG FLAVOUR=cuda
COPY docker/requirements-${FLAVOUR}.txt /tmp/requirements.txt
RUN python3 -m venv /opt/gpuswitch && /opt/gpuswitch/bin/pip install --no-cache-dir -r /tmp/requirements.txt
COPY pyproject.toml README.md LICENSE /src/
COPY kernels /src/kernels
COPY gpuswitch /src/gpuswitch
RUN /opt/gpuswitch/bin/pip install --no-cache-dir --no-deps /src && /opt/gpuswitch/bin/pip check

# hadolint ignore=DL3006
FROM ${BASE}
COPY --from=build /opt/gpuswitch /opt/gpuswitch
# Open to every user, so that `docker run --user` keeps its compile cache.
RUN useradd --uid 1000 --home-dir /cache gpuswitch && install -d -m 1777 /cache /data
# numba compiles the solvers for a generic processor, so that its cache serves on any. The kernels do not use it.
ENV PATH=/opt/gpuswitch/bin:$PATH \
    HOME=/cache \
    NUMBA_CACHE_DIR=/cache/numba \
    NUMBA_CPU_NAME=generic \
    CUPY_CACHE_DIR=/cache/cupy \
    NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000
COPY docker/warm.py /opt/gpuswitch/warm.py
RUN python /opt/gpuswitch/warm.py && find /cache -mindepth 1 -exec chmod a+rwX {} +
WORKDIR /data
# No shell in between: SIGTERM must reach the program, which then saves.
ENTRYPOINT ["gpuswitch"]
CMD ["--help"]
