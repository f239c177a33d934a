#!/bin/sh
# Runs sharpel, after a notice about each `docker run` option that seems to be missing.

# /dev/dxg is the GPU under WSL 2.
if [ ! -e /dev/nvidiactl ] && [ ! -e /dev/dxg ]; then
    echo "Notice: this container has no GPU, so fits run on the CPU. Add --gpus all to use one." >&2
fi
if [ ! -w . ]; then
    echo "Notice: user $(id -u) cannot write to $PWD. Add --user \"\$(id -u):\$(id -g)\"." >&2
fi

# A cache for each user: what one has written, another can neither replace nor trust.
cache="$HOME/$(id -u)"
mkdir -m 700 "$cache" 2>/dev/null
if [ ! -O "$cache" ] || [ ! -w "$cache" ]; then
    echo "Notice: user $(id -u) cannot keep a cache in $cache, so each run compiles again." >&2
    cache=$(mktemp -d) || exit
fi
export HOME="$cache" NUMBA_CACHE_DIR="$cache/numba"
exec sharpel "$@"
