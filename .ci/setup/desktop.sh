#!/usr/bin/env bash
# A virtual screen for the window's tests, FFmpeg to make and check media, and fonts for labels.
set -euo pipefail
apt-get install -y -qq --no-install-recommends \
    ffmpeg imagemagick libgl1 libglib2.0-0 libsm6 openbox xdotool xvfb \
    fonts-tlwg-loma-otf fonts-wqy-microhei
