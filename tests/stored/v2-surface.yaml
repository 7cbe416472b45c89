# What release 2 added to the public surface, in the form of v1-surface.yaml.
python:
  edgetrack.Pipeline:
    arguments: '*, config=None, **options'
    methods: {process: 'image, time=None', close: '', __enter__: ''}
  edgetrack.Result:
    attributes: [camera_tracks, carried, ground, keypoints, masks, oriented_boxes, regions]
    methods: {plot: '**layers'}
  tracker.Tracker:
    attributes: [frame_size]
    methods: {cut: '', expected: '', missed: '', update: 'detections, *, time=None, warp=None, embeddings=None,
        depths=None, carried=None, regions=None'}
  tracker.TrackerSettings:
    attributes: [end_at_cuts, end_at_edges, score_scale, still_memory_s, strict_classes]
  tracker.SiteTracker:
    arguments: '**overrides'
    attributes: [known_ids, merges, settings]
    methods: {set_camera: 'name, size, homography=None', update: 'seen, time', calibration: name}
  tracker.SiteSettings:
    arguments: forget_after_s=..., gallery_size=..., max_speed_m_s=..., embeddings_per_s=..., class_groups=...
    dataclass: true
    attributes: [class_groups, embeddings_per_s, forget_after_s, gallery_size, max_speed_m_s]
  tracker.View:
    arguments: tracks, detections=None, embed=None, carried=None
    attributes: [carried, detections, embed, tracks]
  tracker.Identified:
    attributes: [detections, ids, places, rows, velocities]

reached:
  Result.ground:
    attributes: [places, speeds]
  Tracker.expected():
    attributes: [boxes, velocities, ids]
  SiteTracker.calibration():
    attributes: [bias_m, delay_s, agreement, left_out]

exported:
  edgetrack: [Pipeline]
  tracker: [Identified, SiteSettings, SiteTracker, View]

commands:
  edgetrack:
    arguments: [SOURCE]
    options: [--start, --end, --track-summary, --history, --start-time, --model-family, --focus, --blur]
    switches: [--identities, --no-identities, --quiet]
  edgetrack history:
    arguments: [FILE]
    options: [--from, --to, --every, --timezone, --source, --shape, --class, --csv, --html, --speed-unit]
    switches: [--events, --quiet]
  edgetrack replay:
    arguments: [DATASET]
    switches: [--identities, --no-identities, --quiet]
  edgetrack align:
    arguments: [SITE]
    options: [--model, --model-family, --engine, --backend, --device, --detector, --classes, --conf,
      --imgsz, --max-frames, --config, --set]
    switches: [--quiet]
  edgetrack eval:
    arguments: [DATASET, RESULTS]
    options: [--rules]
    switches: [--identities, --no-identities, --quiet]
  edgetrack compare:
    arguments: [DATASET]
    options: [--rules]
    switches: [--quiet]
  edgetrack tune:
    arguments: [DATASET]
    options: [--rules]
    switches: [--quiet]
  edgetrack export:
    arguments: []
    options: [--model-family]
    switches: [--quiet]
  edgetrack doctor:
    arguments: []
    switches: [--quiet]
  edgetrack calibrate:
    arguments: []
    switches: [--quiet]
  edgetrack report:
    arguments: [DIR]
    switches: [--quiet]
  edgetrack batch:
    arguments: [FOLDER]
    options: [--model-family, --focus, --blur]
    switches: [--quiet]
  edgetrack simulate:
    arguments: [STUDY]
    switches: [--quiet]
  edgetrack ros:
    arguments: []
    options: [--model-family, --blur]
    switches: [--quiet]

settings:
  blur:
  - [person]
  start: [1.5, '1:30']
  end: [90]
  start_time: ['2026-03-02T08:30', '2026-03-02T08:30+01:00']
  stream.login_pause_s: [900.0]
  model_family: [yolo, yolox, rt-detr, d-fine, rf-detr]
  identities: [false, true]
  site.forget_after_s: [600.0]
  site.gallery_size: [500]
  site.max_speed_m_s: [3.0]
  site.embeddings_per_s: [4.0]
  site.visit_gap_s: [10.0]
  focus: [auto, 'on', 'off']
  draw.status: [true]
  draw.boxes: [true]
  draw.shapes: [true]
  draw.labels: [true]
  draw.traces: [true]
  draw.forecasts: [true]
  draw.points: [true]
  draw.map: [true]
  draw.counts: [true]
  draw.regions: [false]
  track_summary: [s.csv]
  rollover.every: [15m, 1h, 1d]
  rollover.keep_days: [30]
  rollover.max_gb: [1.5]
  history: [h.db]
  history_days: [90]
  server.hold: [false]
  detections:
  - [a.txt, b.txt]
  imgsz: [8192]

tracker settings:
  tracker.Tracker: &id001
    score_scale: [100]
    strict_classes: [false, true]
    end_at_cuts: [true, false]
    end_at_edges: [true, false]
    still_memory_s: [30.0]
    camera_motion: [auto]
  edgetrack: *id001
  tracker.SiteTracker:
    forget_after_s: [600.0]
    gallery_size: [500]
    max_speed_m_s: [3.0]
    embeddings_per_s: [4.0]
    class_groups:
    - - [2, 5, 7]

routes:
  /api/site:
    type: application/json
    keys: [/cameras/left_out, /cameras/outline, /cameras/source, /mean_visit_s, /objects/class, /objects/colour,
      /objects/id, /objects/path, /present, /square_m, /version, /visitors, /visits]
  /api/shapes:
    type: application/json
    keys: [/editable, /lines/name, /lines/points, /revision, /settings/lines/name, /settings/lines/points,
      /settings/zones/name, /settings/zones/points, /version, /zones/name, /zones/points]
  /api/sources/gate/counts:
    type: application/json
    keys: [/gap_s, /outages, /site/mean_visit_s, /site/present, /site/visitors, /site/visits]
  /api/history/counts?every=1h&class=object:
    type: application/json
    keys: [/rows/class, /rows/end, /rows/entries, /rows/exits, /rows/gap_s, /rows/in, /rows/kind,
      /rows/max_dwell_s, /rows/max_occupancy, /rows/mean_dwell_s, /rows/mean_occupancy, /rows/mean_speed_m_s,
      /rows/name, /rows/objects, /rows/out, /rows/source, /rows/start, /rows/watched_s, /version]
  /api/history/events?type=line_crossed&limit=1:
    type: application/json
    keys: [/events/at_s, /events/event/camera_track, /events/event/class, /events/event/direction,
      /events/event/frame, /events/event/line, /events/event/run, /events/event/sequence, /events/event/source,
      /events/event/speed_m_s, /events/event/time, /events/event/track, /events/event/type, /events/event/utc,
      /events/event/version, /events/id, /events/picture, /forgotten, /more, /version]
  /api/history/counts.csv: {type: text/csv}
  /api/history/events/ID/picture.jpg: {type: image/jpeg}

ros parameters: [model_family, blur]
