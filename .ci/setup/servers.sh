#!/bin/bash
# What the live tests run on loopback: an RTSP server, an MQTT broker and a browser.
set -euo pipefail

packages=(mosquitto openssl chromium chromium-driver python3-gi gir1.2-gst-rtsp-server-1.0)
packages+=(gstreamer1.0-plugins-{base,good,bad})
if ! dpkg -s "${packages[@]}" >/dev/null 2>&1; then
    root=()
    ((EUID == 0)) || root=(sudo)
    "${root[@]}" apt-get update -q
    "${root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qy --no-install-recommends "${packages[@]}"
fi

/usr/bin/python3 -c "import gi; gi.require_version('GstRtspServer', '1.0')"
chromedriver --version
