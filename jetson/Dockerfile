# Build on the board, from the project's folder. pip must see the board's kernel to leave
# JetPack's OpenCV alone, and BASE must match the board's JetPack (the default is for 6.1 and 6.2).
#
#   docker build -f jetson/Dockerfile -t edgetrack \
#       --build-arg RENDER_GID="$(getent group render | cut -d: -f3)" .
ARG BASE=nvcr.io/nvidia/l4t-jetpack:r36.4.0
FROM ${BASE}

COPY . /src
RUN PIP_NO_CACHE_DIR=1 /src/jetson/setup.sh --no-model --no-service \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 1000 /data

# CUDA needs the board's `render` group as well as `video`. Device files go by its number, which
# the image's own group of that name, if there is one, need not share.
ARG RENDER_GID=104
RUN groupadd --non-unique --gid "${RENDER_GID}" board-render \
    && useradd --create-home --uid 1000 --non-unique --groups video,board-render edgetrack

# Engines are built at the first run, when the GPU is there, and kept in the mounted /data.
ENV EDGETRACK_CACHE=/data/.cache \
    NUMBA_CACHE_DIR=/data/.cache/numba \
    NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=all
USER edgetrack
WORKDIR /data
ENTRYPOINT ["/opt/edgetrack/venv/bin/edgetrack"]
CMD ["doctor"]
