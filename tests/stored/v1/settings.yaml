version: 1
source: demo
detector: motion
max_frames: 6
conf: 0.2
imgsz: [384, 640]
camera: {width: 1280, height: 720}
stream: {read_timeout_s: 3}
depth: {method: median}
tracker: {preset: bytetrack, max_age: 20, min_hits: 1}
counting:
  lines: [{name: gate, points: [[300, 0], [300, 540]]}]
  zones: [{name: plaza, points: [[0, 110], [960, 110], [960, 540], [0, 540]]}]
