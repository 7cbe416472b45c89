#!/usr/bin/env bash
# A virtual screen for the window's tests, and FFmpeg to make and check media.
set -euo pipefail
apt-get install -y -qq --no-install-recommends \
    ffmpeg imagemagick libgl1 libglib2.0-0 libsm6 xdotool xvfb
