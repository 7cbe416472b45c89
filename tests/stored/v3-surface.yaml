# What release 3 added to the public surface, in the form of v1-surface.yaml.
python:
  edgetrack.Pipeline:
    methods: {process: 'image, time=None, detections=None'}
  edgetrack.Result:
    attributes: [filled]
    methods: {records: ''}
  edgetrack.Output:
    attributes: [wants_picture]
    methods: {write: 'result, picture', close: ''}
  edgetrack.EndedTrack:
    arguments: source, summary, crop, crop_frame, crop_box
    dataclass: true
  tracker.Tracker:
    methods: {update: 'detections, *, carried_for=None'}

exported:
  edgetrack: [EndedTrack, Event, Options, Output]

commands:
  edgetrack:
    arguments: [SOURCE]
    options: [--rotate, --movements, --paths, --clips, --webhook]
    switches: [--join, --no-join, --refine, --no-refine, --home-assistant, --no-home-assistant]
  edgetrack history:
    arguments: [FILE]
    options: [--movements]
  edgetrack count:
    arguments: [TRACKS]
    options: [--fps, --counts, --events, --movements, --paths, --history, --track-summary, --start-time,
      --config, --set]
  edgetrack teach:
    arguments: [VIDEO]
    options: [--labels, --output, --names, --keep, --imgsz, --model, --rotate, --config, --set]
  edgetrack replay:
    arguments: [DATASET]
    switches: [--refine, --no-refine]
  edgetrack capacity:
    arguments: [SOURCE]
    options: [--seconds, --model, --model-family, --engine, --backend, --device, --detector, --classes,
      --conf, --imgsz, --focus, --tracker, --reid, --rotate, --config, --set]
  edgetrack batch:
    arguments: [FOLDER]
    options: [--history, --rotate]
  edgetrack ros:
    arguments: []
    options: [--source-name, --counts, --events, --history, --mqtt]

settings:
  backend: [ncnn]
  precision: [int8]
  rotate: [90, [270]]
  join: [false]
  refine: [true]
  models:
  - {absent: taught.onnx}
  ignore:
  - [{points: [[0, 0], [9, 0], [9, 9]], name: poster, source: absent, size: [640, 480], classes: [person]}]
  counting.lines:
  - [{name: gate, id: door, points: [[0, 0], [9, 9]]}]
  counting.riders: [skip, count]
  counting.when_moved: [pause, count]
  movements: [m.csv]
  paths: [p.png]
  alerts:
  - - {name: waiting, zone: porch, longer_than_s: 5, classes: [person], source: absent, hours: '22:00-06:00'}
    - {name: crowd, zone: porch, more_than: 3}
    - {name: fast, line: gate, direction: in, faster_than: 8.5}
    - {name: lost, lost_for_s: 60}
  clips: [clips]
  clips_max_gb: [2]
  webhook: ['https://host.invalid/path']
  home_assistant: [true]
  mqtt_client_id: [box1]

routes:
  /api/cameras:
    type: application/json
    keys: [/cameras/name, /cameras/place, /cameras/known_classes, /editable, /version]
  /api/shapes:
    type: application/json
    keys: [/ground/metres, /ground/points]
  /api/history/totals:
    type: application/json
    keys: [/rows/class, /rows/corrected, /rows/in, /rows/kind, /rows/name, /rows/out, /rows/source, /version]
  /api/sources/gate/counts:
    type: application/json
    keys: [/load, /paused, /paused_s, /pauses]
  /api/sources/gate/teaching:
    type: application/json
    keys: [/done, /in_use, /latest, /version]

ros parameters: [source_name, counts, events, history, mqtt]
