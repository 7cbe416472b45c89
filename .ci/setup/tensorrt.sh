#!/bin/bash
# The real Python bindings of each supported TensorRT and cuda-python, for checking names and
# signatures without a GPU. TensorRT's native libraries are replaced by empty ones.
set -euo pipefail
cd "$(dirname "$0")/../.."
python=${PYTHON:-.venv/bin/python}
[ -x "$python" ] || python=python3

missing=()
for pair in gcc:gcc nm:binutils shellcheck:shellcheck systemd-analyze:systemd; do
    command -v "${pair%:*}" >/dev/null || missing+=("${pair#*:}")
done
if ((${#missing[@]})); then
    root=()
    ((EUID == 0)) || root=(sudo)
    "${root[@]}" apt-get update -q
    "${root[@]}" apt-get install -qy --no-install-recommends libc6-dev "${missing[@]}"
fi

empty_libraries() {
    local binding=$1/tensorrt_bindings/tensorrt.so
    mkdir -p "$1/lib"
    nm -D -u "$binding" |
        awk '$1 == "U" && $2 !~ /@|^_?Py|^dl(open|sym|close)$/ { print "int " $2 "(void) { return 0; }" }' \
            >"$1/lib/empty.c"
    readelf -d "$binding" | grep -o 'libnv[^]]*' | while read -r library; do
        gcc -shared -fPIC -o "$1/lib/$library" "$1/lib/empty.c"
    done
}

fetch() {
    local folder=.cache/bindings/$1
    [ "$(cat "$folder/requirement" 2>/dev/null)" = "$2" ] && return
    rm -rf "$folder"
    "$python" -m pip install -q --no-deps --no-compile --only-binary :all: --target "$folder" "$2"
    [[ $1 == tensorrt-* ]] && empty_libraries "$folder"
    echo "$2" >"$folder/requirement"
}

fetch tensorrt-8.6 tensorrt-bindings==8.6.1
fetch tensorrt-10.3 tensorrt-cu12-bindings==10.3.0
fetch tensorrt-10.16 tensorrt-cu13-bindings==10.16.1.11
fetch tensorrt-11 tensorrt-cu13-bindings==11.4.0.106
fetch cuda-11.8 cuda-python==11.8.3
fetch cuda-12.6 cuda-python==12.6.2.post1
fetch cuda-13 cuda-bindings==13.5.1
