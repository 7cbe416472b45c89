#!/bin/bash
# Install edgetrack on a Jetson with JetPack 6 or 7. Running it again updates the program and
# keeps your settings, models and engines.
set -euo pipefail

usage() {
    cat <<'TEXT'
Usage: sudo jetson/setup.sh [--model FILE | --no-model] [--no-service]

  --model FILE   A .onnx or .pt model to install. Default: yolov8n.pt, which is downloaded.
  --no-model     Install none.
  --no-service   Make no user and install no systemd unit, as in a container.
TEXT
}

refuse() {
    echo "Error: $*" >&2
    exit 2
}

project=$(cd "$(dirname "$0")/.." && pwd)
root=${DESTDIR:-} # a folder that stands for /
home=$root/opt/edgetrack
model=yolov8n.pt
service=true

while (($#)); do
    case $1 in
    --model)
        (($# > 1)) || refuse "--model needs a file."
        model=$2
        shift
        ;;
    --no-model) model= ;;
    --no-service) service=false ;;
    -h | --help) usage && exit ;;
    *) refuse "Unknown option '$1'. See: jetson/setup.sh --help" ;;
    esac
    shift
done

check_machine() {
    local release=$root/etc/nv_tegra_release l4t
    # pip goes by the same word when it leaves PyPI's OpenCV out.
    [[ $(uname -r) == *tegra* ]] || refuse "This is no Jetson. On a desktop, run: pip install ."
    if [[ -f $release ]]; then
        l4t=$(sed -n '1s/^# R\([0-9]*\) .*/\1/p' "$release")
        ((${l4t:-36} >= 36)) || refuse "Jetson Linux R$l4t is too old. Flash JetPack 6 or 7."
    fi
    [[ $(id -u) == 0 ]] || refuse "Run it with sudo."
    case $model in
    "" | *.onnx | *.pt) ;;
    *) refuse "--model takes a .onnx or .pt file, not $model." ;;
    esac
    [[ -z $model || -f $model || $model == yolo*.pt ]] || refuse "$model does not exist."
}

install_packages() {
    local wanted=(python3-venv gstreamer1.0-tools gstreamer1.0-plugins-{base,good,bad}) missing=()
    # A board can be flashed without these, and a container has them without the metapackage.
    if ! "$root/usr/bin/python3" -c "import tensorrt, cv2" 2>/dev/null; then
        $service && wanted+=(nvidia-jetpack)
    fi
    for package in "${wanted[@]}"; do
        [[ $(dpkg-query -Wf '${Status}' "$package" 2>/dev/null) == *" installed" ]] ||
            missing+=("$package")
    done
    if ((${#missing[@]})); then
        apt-get update
        DEBIAN_FRONTEND=noninteractive apt-get install -y "${missing[@]}"
    fi
}

# cuda-python must not be newer than the board's CUDA.
cuda_python() {
    [[ $(readlink -f "$root/usr/local/cuda") =~ cuda-([0-9]+)\.([0-9]+)$ ]] ||
        refuse "CUDA is not in /usr/local/cuda. Run: sudo apt install nvidia-jetpack"
    echo "cuda-python>=${BASH_REMATCH[1]},<${BASH_REMATCH[1]}.$((BASH_REMATCH[2] + 1))"
}

install_program() {
    local cuda pip=("$home/venv/bin/python" -m pip)
    cuda=$(cuda_python)
    # The system's packages are how JetPack's OpenCV and TensorRT get in.
    "$root/usr/bin/python3" -m venv --system-site-packages "$home/venv"
    "${pip[@]}" install --upgrade pip
    # PyPI's builds would hide JetPack's. pip removes only what lies inside the venv.
    "${pip[@]}" uninstall -qy opencv-{,contrib-}python{,-headless} tensorrt 2>/dev/null || true
    "${pip[@]}" install "$scratch/source" "numpy<2" "$cuda"
    mkdir -p "$root/usr/local/bin"
    ln -sfn /opt/edgetrack/venv/bin/edgetrack "$root/usr/local/bin/edgetrack"
}

install_model() {
    local target
    target=$home/models/$(basename "${model%.*}").onnx
    mkdir -p "$home/models"
    if [[ $model == *.onnx ]]; then
        [[ $model -ef $target ]] || install -m 644 "$model" "$target"
    elif [[ -f $model || ! -f $target ]]; then
        EDGETRACK_CACHE=$home/cache \
            "$home/venv/bin/edgetrack" export --model "$model" --output "$target"
    fi
    echo "The model is ${target#"$root"}"
}

install_service() {
    local groups=() settings=$root/etc/edgetrack
    id edgetrack &>/dev/null ||
        useradd --system --user-group --home-dir /var/lib/edgetrack --shell /usr/sbin/nologin edgetrack
    for group in video render; do # the GPU's and the cameras' device files
        getent group "$group" >/dev/null && groups+=("$group")
    done
    usermod -aG "$(IFS=, && echo "${groups[*]}")" edgetrack
    mkdir -p "$settings"
    if [[ ! -e $settings/edgetrack.yaml ]]; then
        install -m 644 "$project/config/jetson.yaml" "$settings/edgetrack.yaml"
        if [[ -n $model ]]; then
            local name
            name=$(basename "${model%.*}" | sed 's/[\\&|]/\\&/g')
            sed -i "s|models/yolov8n.onnx|models/$name.onnx|" "$settings/edgetrack.yaml"
        fi
    fi
    [[ -e $settings/environment ]] || install -m 600 /dev/null "$settings/environment"
    install -D -m 644 "$project/jetson/edgetrack.service" "$root/etc/systemd/system/edgetrack.service"
    systemctl daemon-reload
    systemctl try-restart edgetrack.service
}

check_machine
umask 022
# pip builds inside the folder that it installs, and would leave root's files in the checkout.
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
mkdir "$scratch/source"
cp -r "$project"/{pyproject.toml,README.md,LICENSE,edgetrack,tracker,detectors,engines,fusion} \
    "$scratch/source"

install_packages
install_program
[[ -z $model ]] || install_model
if $service; then
    install_service
    "$home/venv/bin/edgetrack" doctor
    echo
    echo "Set the source in /etc/edgetrack/edgetrack.yaml, then: sudo systemctl enable --now edgetrack"
fi
