# The defaults. Copy this file, keep the lines that you change, and run:
#     edgetrack --config my.yaml
# Flags win over this file. Relative paths start at the folder that you run in.
# docs/reference.md lists every setting.
version: 1

source: demo          # a video, a camera's number, a URL, a folder of images; or a list of them
# max_frames: 300
# fps: 30             # for folders of images, which state no rate
# camera: {width: 1280, height: 720, fps: 30}

detector: yolo        # or motion, which needs no weights
model: yolov8n.pt
backend: auto         # torch, openvino, onnx, ncnn or tensorrt
device: auto
precision: auto       # the fastest that the processor has; or fp32, int8
# imgsz: 640
# classes: [person, car]
# conf: 0.1           # low, because weak boxes carry a track through an occlusion
nms_iou: 0.7
focus: auto           # runs the network only where it is needed; or on, or off
# detect_every: 2     # in place of focus

tracker:
  preset: default     # docs/trackers.md has the others, and every setting
  # max_age: 30       # missed frames
  # min_hits: 3
# groups: [[car, truck, bus]]   # classes that the detector confuses
# reid: histogram     # or a re-identification model

# show: false         # default: a window if there is a display
# output: annotated.mp4
# tracks: [tracks.txt, tracks.csv, tracks.jsonl]
# profile: profile
