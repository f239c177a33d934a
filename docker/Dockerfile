# From the root of the repository:
#   docker build -f docker/Dockerfile --build-arg CUDA=12 -t sharpel .
# CUDA comes from wheels and the driver from the host, so no CUDA base image is needed.
FROM python:3.11-slim AS base

# HOME holds the caches of CuPy, Numba and matplotlib. The entry point gives each user a folder there.
ENV HOME=/cache \
    NUMBA_CACHE_DIR=/cache/numba \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
RUN useradd --uid 1000 --home-dir /cache --no-create-home sharpel \
    && install -d -m 1777 /cache /data

# Dependencies first, so that a change to the code does not download CUDA again.
WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY sharpel_gpu/__init__.py sharpel_gpu/
ARG CUDA=12
# pyproject.toml holds the version limits.
# hadolint ignore=DL3013
RUN case "$CUDA" in 12 | 13) ;; *) echo "CUDA must be 12 or 13, not '$CUDA'." >&2; exit 1 ;; esac \
    && pip install --no-cache-dir ".[cuda$CUDA]"
COPY sharpel_gpu sharpel_gpu
RUN pip install --no-cache-dir --no-deps --force-reinstall .

FROM base AS test
# Debian drops superseded versions, so a pinned g++ would stop installing.
# hadolint ignore=DL3008,DL3013
RUN apt-get update \
    && apt-get install -y --no-install-recommends g++ \
    && rm -rf /var/lib/apt/lists/* \
    && pip install --no-cache-dir ".[test]"
COPY . .
RUN chown -R sharpel /src
USER 1000
ENTRYPOINT ["python", "-m", "pytest"]

FROM base AS runtime
COPY docker/entrypoint.sh /usr/local/bin/sharpel-entrypoint
RUN chmod 755 /usr/local/bin/sharpel-entrypoint
USER 1000
WORKDIR /data
ENTRYPOINT ["sharpel-entrypoint"]
CMD ["--help"]
