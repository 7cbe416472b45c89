# For a Jetson Orin with JetPack 6 or 7. jetson/setup.sh copies this file to
# /etc/edgetrack/edgetrack.yaml, where the service reads it. See docs/jetson.md.
version: 1

# csi://0, a USB camera's number, or a stream. Keep a password out of this file by writing
# rtsp://admin:${CAMERA_PASSWORD}@camera.local/stream and setting it in /etc/edgetrack/environment.
source: csi://0
camera:
  width: 1280
  height: 720
  fps: 30
hardware_decode: true # false decodes USB cameras and RTSP on the CPU
stream:
  wait: true # after a power cut, the camera may start later than the board

# An FP16 engine is built for the camera's shape at the first start, and again after an upgrade of
# JetPack. To run one from `edgetrack export`, put `engine: FILE` in place of `model`.
model: /opt/edgetrack/models/yolov8n.onnx
backend: tensorrt # an error if the GPU cannot be used, never a slow run on the CPU
# imgsz: 640
# classes: [person, car]
# detect_every: 2 # halves the GPU's work; the tracker predicts the frames between

show: false
serve: 127.0.0.1:8080 # the live page; from elsewhere: ssh -L 8080:127.0.0.1:8080 BOARD

# Counts across restarts, with a small picture of each crossing; lines can then be drawn on the
# page. Ask it with: edgetrack history /var/lib/edgetrack/history.db
history: history.db
history_days: 90 # older events and pictures are deleted
# blur: [person] # hides people in every picture

# Each start sets these files aside under a dated name. Without `rollover` they fill the disk.
# tracks: tracks.jsonl
# output: annotated.mp4 # encoded on the CPU; an Orin Nano has no hardware encoder
# profile: profile
# rollover: {every: 1h, keep_days: 14, max_gb: 20}
