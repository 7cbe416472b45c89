# For amd64 and arm64 processors; see docs/container.md. A Jetson has jetson/Dockerfile.
# BASE may be any Debian 13 system.
ARG BASE=docker.io/library/debian:13-slim

FROM ${BASE} AS system
# Debian's mirrors drop a version when it is superseded, so pinning would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates libgomp1 python3 tzdata \
    && rm -rf /var/lib/apt/lists/*

FROM system AS packages
# hadolint ignore=DL3008
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/edgetrack/venv
ENV PATH=/opt/edgetrack/venv/bin:$PATH
WORKDIR /src
# What install_slim.py installs, in a layer that outlives changes to the source. OpenCV's desktop
# build needs OpenGL and X11. NCNN asks for it by name, so it is swapped afterwards.
COPY pyproject.toml install_slim.py ./
RUN python -c "import install_slim; print(*install_slim.requirements(), sep='\n')" >slim.txt \
    && pip install --no-cache-dir --only-binary=:all: --requirement slim.txt \
    && opencv=$(python -c "from importlib.metadata import version; print(version('opencv-python'))") \
    && pip uninstall --yes opencv-python \
    && pip install --no-cache-dir --only-binary=:all: --no-deps "opencv-python-headless==${opencv}"
COPY . .
RUN pip install --no-cache-dir --no-deps .

FROM system
COPY --from=packages /opt/edgetrack/venv /opt/edgetrack/venv
COPY container /opt/edgetrack/container
WORKDIR /opt/edgetrack/container
RUN families=$(../venv/bin/python -c "import launch; print(*launch.families())") \
    && for family in ${families}; do \
        NUMBA_CPU_NAME="${family}" NUMBA_CPU_FEATURES="" \
        NUMBA_CACHE_DIR="/opt/edgetrack/kernels/${family}.$(date +%s)" \
        ../venv/bin/python compile_kernels.py || exit 1; \
    done \
    && chmod -R a+rX /opt/edgetrack/kernels \
    && install -m 755 launch.py /usr/local/bin/edgetrack \
    && useradd --uid 1000 --user-group --groups video --home-dir /data edgetrack \
    && install -d -o edgetrack -g edgetrack /data

# Downloaded weights and compiled networks go to /data/.cache.
ENV HOME=/data
USER 1000
WORKDIR /data
VOLUME /data
EXPOSE 8080
HEALTHCHECK --interval=30s --timeout=10s --start-period=3m \
    CMD ["python3", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8080, timeout=8); c.request('GET', '/healthz'); exit(c.getresponse().status != 200)"]
ENTRYPOINT ["edgetrack"]
CMD ["--serve", "0.0.0.0:8080", "--history", "/data/history.db", "--clips", "/data/clips", "--no-show"]
