# docker compose -f docker/compose.yaml run --rm sharpel fit data.csv
#
# DATA          the folder to mount (default: the current one)
# SHARPEL_USER  who owns the results, as uid:gid (default: 1000:1000)
# CUDA          12 (default), or 13 for a driver from 580 and a card from compute capability 7.5
name: sharpel

x-build: &build
  context: ..
  dockerfile: docker/Dockerfile
  args:
    CUDA: ${CUDA:-12}

x-runtime: &runtime
  build:
    <<: *build
    target: runtime
  user: ${SHARPEL_USER:-1000:1000}
  volumes:
    - ${DATA:-${PWD}}:/data
    - cache:/cache

x-gpus: &gpus
  resources:
    reservations:
      devices:
        - driver: nvidia
          count: all
          capabilities: [gpu]

services:
  sharpel:
    <<: *runtime
    deploy: *gpus
  # Compose refuses to start a service whose GPU is missing.
  cpu: *runtime
  test:
    build:
      <<: *build
      target: test
    volumes:
      - test-cache:/cache
    deploy: *gpus

volumes:
  # Keeps compiled kernels from one run to the next.
  cache:
  test-cache:
