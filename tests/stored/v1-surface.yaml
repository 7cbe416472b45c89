# The public surface of release 1, read from that release. tests/test_released.py holds us to it.
# An argument's default of ... may change. A setting's values must stay allowed; defaults may move.
python:
  edgetrack.InputError:
    bases: [builtins.ValueError]
  edgetrack.Result:
    arguments: source, frame, time, image, detections, tracks, names, traces=..., *, counts=None,
      ranges=None, scan=None, calibration=None, birds_eye_m=0.0, motion=None
    dataclass: true
    attributes: [birds_eye_m, calibration, counts, detections, frame, image, labels, motion, names,
      ranges, scan, source, time, traces, tracks]
    methods:
      plot: ''
  edgetrack.__version__: {}
  edgetrack.track:
    arguments: source=None, *, config=None, **options
  tracker.PRESETS: {}
  tracker.Tracker:
    arguments: preset='default', frame_rate=30, **overrides
    attributes: [alive_ids, dropped, dropped_warps, settings]
    methods:
      coast: '*, time=None, warp=None'
      reset: ''
      traces: ''
      update: detections, *, time=None, warp=None, embeddings=None, depths=None
  tracker.Tracker3D:
    arguments: '*, frame_rate=10, **overrides'
    attributes: [alive_ids, dropped, settings]
    methods:
      coast: '*, time=None'
      reset: ''
      traces: ''
      update: detections, *, time=None
  tracker.Tracker3DSettings:
    arguments: vertical_axis=..., gate_m=..., min_score=..., class_groups=..., min_hits=..., max_age=...,
      process_noise=..., measurement_noise=..., report_hidden=..., trace_length=..., forecast_s=...
    dataclass: true
    attributes: [class_groups, forecast_s, gate_m, max_age, measurement_noise, min_hits, min_score,
      process_noise, report_hidden, trace_length, vertical_axis]
    methods:
      with_overrides: overrides
  tracker.TrackerError:
    bases: [builtins.ValueError]
  tracker.TrackerSettings:
    arguments: motion=..., process_noise=..., measurement_noise=..., score_noise=..., rerun_gap=...,
      camera_motion=..., association=..., cost=..., iou_threshold=..., distance_gate_px=..., distance_gate_sizes=...,
      distance_weight=..., frame_diagonal_px=..., direction_weight=..., depth_weight=..., appearance=...,
      appearance_weight=..., appearance_gate=..., gallery_size=..., embedding_momentum=..., min_score=...,
      strong_score=..., birth_score=..., birth_overlap=..., class_groups=..., group_overlap=..., min_hits=...,
      confirm_evidence=..., confirm_first_frame=..., max_age=..., max_age_s=..., reid_window_s=...,
      reid_gate_sizes=..., report_hidden=..., trace_length=..., forecast_s=...
    dataclass: true
    attributes: [appearance, appearance_gate, appearance_weight, association, birth_overlap, birth_score,
      camera_motion, class_groups, confirm_evidence, confirm_first_frame, cost, depth_weight, direction_weight,
      distance_gate_px, distance_gate_sizes, distance_weight, embedding_momentum, forecast_s, frame_diagonal_px,
      gallery_size, group_overlap, iou_threshold, max_age, max_age_s, measurement_noise, min_hits,
      min_score, motion, process_noise, reid_gate_sizes, reid_window_s, report_hidden, rerun_gap,
      score_noise, strong_score, trace_length]
  tracker.Tracks:
    arguments: labels, values
    attributes: [boxes, classes, detections, forecasts, ids, scores, velocities]
    methods:
      __iter__: ''
      __len__: ''
  tracker.Tracks3D:
    arguments: labels, values
    attributes: [boxes, classes, detections, forecasts, ids, scores, velocities]
    methods:
      __iter__: ''
      __len__: ''
  fusion.Calibration:
    arguments: projection, lidar_to_camera, distortion=..., fisheye=False, size=None, imu_to_lidar=None
    dataclass: true
    attributes: [distorted, distortion, fisheye, imu_to_lidar, intrinsics, lens_offset_m, lidar_to_camera,
      projection, size]
    methods:
      project: points
      resized: size
      to_camera: points
      turned: degrees
      unproject: pixels, depths_m
      widest_ray: ''
  fusion.DepthEstimator:
    arguments: calibration, names=None, method='cluster', carry_s=...
    attributes: [calibration]
    methods:
      follow: tracks, measured, time, rows=None
      measure: view, detections, time=None
      project: points, size
  fusion.FusionError:
    bases: [builtins.ValueError]
  fusion.CollabTracker:
    arguments: projection, image_size, *, frame_rate=10, **overrides
    attributes: [alive_ids, dropped, image_size, settings]
    methods:
      coast: '*, time=None, pose=None'
      reset: ''
      traces: ''
      update: boxes, camera=None, *, time=None, pose=None
  fusion.FusedTracker:
    arguments: projection, image_size, *, frame_rate=10, **overrides
    attributes: [alive_ids, dropped, image_size, settings]
    methods:
      coast: '*, time=None, pose=None'
      reset: ''
      traces: ''
      update: boxes, camera=None, *, time=None, pose=None
  fusion.FusedTracks:
    arguments: labels, values
    bases: [tracker.Tracks3D]
    attributes: [boxes, camera_detections, classes, detections, forecasts, ids, image_boxes, scores,
      velocities]
    methods:
      __iter__: ''
      __len__: ''
  fusion.CtrvSettings:
    arguments: acceleration_sd=..., turn_acceleration_sd_deg=..., wander_sd_m=..., birth_speed_sd=...,
      birth_turn_sd_deg=..., lidar_sd_m=..., camera_range_sd=..., camera_bearing_sd_deg=..., heading_sd_deg=...,
      gate=..., min_hits=..., confirm_frames=..., keep_hits=..., max_age=..., camera_timeout_s=...,
      silence_s=..., trace_length=..., forecast_s=...
    dataclass: true
    attributes: [acceleration_sd, birth_speed_sd, birth_turn_sd_deg, camera_bearing_sd_deg, camera_range_sd,
      camera_timeout_s, confirm_frames, forecast_s, gate, heading_sd_deg, keep_hits, lidar_sd_m, max_age,
      min_hits, silence_s, trace_length, turn_acceleration_sd_deg, wander_sd_m]
    methods:
      own: ''
      with_overrides: overrides
  fusion.CtrvTracker:
    arguments: frame_rate=10, **overrides
    attributes: [alive_ids, dropped, notices, pose, settings]
    methods:
      coast: '*, ego=None, time=None'
      reset: ''
      update: lidar=None, camera=None, *, ego=None, time=None, lidar_covariances=None, camera_covariances=None,
        pairable=None
  fusion.CtrvTracks:
    arguments: ids, classes, positions, headings, speeds, turn_rates, headed, forecasts, covariances,
      lidar_rows, camera_rows, seen_by_camera, absolute
    dataclass: true
    attributes: [absolute, camera_rows, classes, covariances, forecasts, headed, headings, ids, lidar_rows,
      positions, seen_by_camera, speeds, turn_rates]
    methods:
      __len__: ''
  fusion.JpdaSettings:
    arguments: association=..., management=..., acceleration_sd=..., birth_speed_sd=..., lidar_sd_m=...,
      lidar_detection_probability=..., lidar_false_alarms=..., lidar_area_m2=..., lidar_coarse_gate_m=...,
      lidar_gate=..., lidar_nearest_gate_m=..., lidar_birth_m=..., camera_x_m=..., camera_y_m=...,
      camera_sd_deg=..., camera_detection_probability=..., camera_false_alarms=..., camera_field_deg=...,
      camera_coarse_gate_deg=..., camera_gate=..., camera_nearest_gate_deg=..., camera_birth_deg=...,
      camera_range_m=..., camera_range_sd_m=..., confirm_updates=..., max_misses=..., tentative_misses=...,
      tentative_frames=..., lifetime_s=..., births_per_frame=..., confirm_existence=..., report_existence=...,
      delete_existence=..., silent_frames=..., max_assignments=..., max_candidates=..., max_tracks=...
    dataclass: true
    attributes: [acceleration_sd, association, birth_speed_sd, births_per_frame, camera_birth_deg,
      camera_coarse_gate_deg, camera_detection_probability, camera_false_alarms, camera_field_deg,
      camera_gate, camera_nearest_gate_deg, camera_range_m, camera_range_sd_m, camera_sd_deg, camera_x_m,
      camera_y_m, confirm_existence, confirm_updates, delete_existence, lidar_area_m2, lidar_birth_m,
      lidar_coarse_gate_m, lidar_detection_probability, lidar_false_alarms, lidar_gate, lidar_nearest_gate_m,
      lidar_sd_m, lifetime_s, management, max_assignments, max_candidates, max_misses, max_tracks,
      report_existence, silent_frames, tentative_frames, tentative_misses]
    methods:
      with_overrides: overrides
  fusion.JpdaTracker:
    arguments: frame_rate=10, **overrides
    attributes: [alive_ids, associations, dropped, fallbacks, notices, settings]
    methods:
      coast: '*, time=None'
      reset: ''
      update: lidar=None, camera=None, *, time=None
  fusion.PointTracks:
    arguments: ids, positions, velocities, covariances, existence
    dataclass: true
    attributes: [covariances, existence, ids, positions, velocities]
    methods:
      __len__: ''
  fusion.marginals:
    arguments: weights, miss, max_assignments=2000
  edgetrack.drawing.boxes3d.draw_boxes:
    arguments: picture, tracks, projection, names
  edgetrack.drawing.boxes3d.draw_from_above:
    arguments: view, tracks, traces
  tracker.adapters.from_ultralytics:
    arguments: result
  tracker.adapters.from_supervision:
    arguments: detections
  tracker.forecast.ForecastScore:
    arguments: horizon_s=0.5
    methods:
      add: tracks, time
      summary: ''
  tracker.settings.resolve:
    arguments: preset='default', **overrides
  detectors.appearance.ColourHistogram:
    arguments: ''
    methods:
      close: ''
      embed: image, boxes
  detectors.appearance.ReidModel:
    arguments: path, backend='auto', device='auto', scaling='imagenet'
    methods:
      close: ''
      embed: image, boxes
  detectors.camera_motion.CameraMotion:
    arguments: ''
    attributes: [failures]
    methods:
      estimate: image, boxes=None
  edgetrack.drawing.boxes3d.BirdsEye:
    arguments: width, height, ahead_m=50, behind_m=3
    attributes: [picture]

reached:
  Result.counts:
    attributes: [lines, zones, events, speeds]
  Result.ranges:
    attributes: [depths, positions, closing_speeds, times_to_contact]
  Result.scan:
    attributes: [pixels, depths]
  Result.motion:
    attributes: [speeds, headings, turn_rates, in_space, paths, absolute]
  DepthEstimator.measure():
    attributes: [depths]
  JpdaTracker.associations[]:
    attributes: [ids, measurements, probabilities]

exported:
  edgetrack: [InputError, Result, __version__, track]
  tracker: [PRESETS, Tracker, Tracker3D, Tracker3DSettings, TrackerError, TrackerSettings, Tracks,
    Tracks3D]
  fusion: [Calibration, DepthEstimator, FusionError, CollabTracker, FusedTracker, FusedTracks, CtrvSettings,
    CtrvTracker, CtrvTracks, JpdaSettings, JpdaTracker, PointTracks, marginals]
  edgetrack.drawing.boxes3d: [draw_boxes, draw_from_above]

presets: [default, sort, centroid, bytetrack, ocsort, botsort, deepsort, strongsort]

commands:
  edgetrack:
    arguments: []
    options: [--source, --fps, --sequence, --lidar, --calib, --depth, --model, --engine, --backend,
      --device, --detector, --detections, --classes, --conf, --imgsz, --detect-every, --tracker, --cost,
      --max-age, --min-hits, --iou-threshold, --reid, --output, --tracks, --profile, --counts, --events,
      --mqtt, --max-frames, --config, --set]
    switches: [--camera-motion, --no-camera-motion, --show, --no-show]
    either: [--serve]
  edgetrack replay:
    arguments: [DATASET]
    options: [--out, --sequence, --video, --tracker, --cost, --max-age, --min-hits, --iou-threshold,
      --detect-every, --reid, --config, --set]
  edgetrack eval:
    arguments: [DATASET, RESULTS]
    options: [--sequence]
    switches: [--switches, --json]
  edgetrack compare:
    arguments: [DATASET]
    options: [--tracker, --plot, --sequence, --cost, --max-age, --min-hits, --iou-threshold, --detect-every,
      --reid, --config, --set]
    switches: [--json]
  edgetrack tune:
    arguments: [DATASET]
    options: [--out, --trials, --timeout, --hold-out, --seed, --sequence, --tracker, --cost, --max-age,
      --min-hits, --iou-threshold, --detect-every, --reid, --config, --set]
  edgetrack export:
    arguments: []
    options: [--model, --output, --format, --precision, --imgsz, --source, --frames, --workspace,
      --device]
    switches: [--dynamic]
  edgetrack doctor:
    arguments: []
    switches: [--json, --strict]
  edgetrack calibrate:
    arguments: []
    options: [--source, --sequence, --lidar, --calib, --out, --frames, --config, --set]
    switches: [--json]
  edgetrack report:
    arguments: [DIR]
    options: [--out]
  edgetrack batch:
    arguments: [FOLDER]
    options: [--out, --format, --workers, --ray, --cpus, --gpus, --model, --engine, --backend, --device,
      --detector, --classes, --conf, --imgsz, --detect-every, --tracker, --cost, --max-age, --min-hits,
      --iou-threshold, --max-frames, --config, --set]
    switches: [--force]
  edgetrack simulate:
    arguments: [STUDY]
    options: [--out, --seed, --seeds]
    switches: [--json]
  edgetrack ros:
    arguments: []
    options: [--mode, --tracker, --max-age, --min-hits, --iou-threshold, --max-dist-3d, --classes,
      --conf, --model, --engine, --backend, --device, --detector, --imgsz, --detect-every, --calib,
      --config, --set]
    switches: [--share]

settings:
  version: [1]
  source: [[demo]]
  fps: [null]
  max_frames: [null]
  camera.width: [null]
  camera.height: [null]
  camera.fps: [null]
  hardware_decode: [true]
  stream.open_timeout_s: [10.0]
  stream.read_timeout_s: [5.0]
  stream.max_backoff_s: [10.0]
  stream.transport: [tcp, udp]
  stream.wait: [false]
  stream.verify_tls: [true]
  stream.ca_file: [null]
  sequence: [null]
  lidar: [null]
  calib: [null]
  depth.method: [cluster, median, 'off']
  depth.carry_s: [0.5]
  depth.check: [true]
  depth.birds_eye_m: [50.0]
  depth.columns: [4]
  depth.first_scan: [null]
  depth.time_offset_s: [0.0]
  depth.max_gap_s: [null]
  detector: [yolo, motion]
  detections: [null]
  model: [yolov8n.pt]
  engine: [null]
  backend: [auto, torch, openvino, onnx, tensorrt]
  device: [auto]
  precision: [auto, fp32]
  imgsz: [640, [384, 640]]
  classes: [[]]
  conf: [null]
  nms_iou: [0.7]
  max_detections: [300]
  detect_every: [1]
  tracker.preset: [default, sort, centroid, bytetrack, ocsort, botsort, deepsort, strongsort, ctrv]
  reid: [histogram]
  reid_scaling: [imagenet, rgb1, rgb255, bgr255]
  groups: [[[car, van]]]
  show: [null]
  output: [null]
  tracks: [[]]
  profile: [null]
  counting.lines: [[{name: door, points: [[0, 0], [9, 0]], classes: [person], source: absent, size: [
          640, 480]}]]
  counting.zones: [[{name: hall, points: [[0, 0], [9, 0], [9, 9], [0, 9]], classes: [person], source: absent,
        size: [640, 480]}]]
  counting.ground: [[{points: [[0, 0], [9, 0], [9, 9], [0, 9]], metres: [[0, 0], [9, 0], [9, 9], [
            0, 9]], source: absent, size: [640, 480]}]]
  counting.anchor: [bottom, centre]
  counting.margin: [0.15]
  counting.speed_unit: [km/h, mph, m/s]
  counts: [null]
  events: [null]
  mqtt: [null]
  mqtt_buffer: [10000]
  serve: [false]
  server.fps: [10.0]
  server.width: [1280]
  server.max_viewers: [64]
  tracker: [sort]
  depth: [median]

tracker settings:
  tracker.Tracker: &id001
    motion: [adaptive, classic, relative, none]
    process_noise: [1.0]
    measurement_noise: [1.0]
    score_noise: [false]
    rerun_gap: [false]
    camera_motion: [false]
    association: [joint, single, greedy, byte, observation, cascade, global]
    cost: [fused, iou, euclidean, combined]
    iou_threshold: [0.0]
    distance_gate_px: [50.0]
    distance_gate_sizes: [null]
    distance_weight: [0.5]
    frame_diagonal_px: [null]
    direction_weight: [0.0]
    depth_weight: [0.7]
    appearance: [false]
    appearance_weight: [0.5]
    appearance_gate: [0.25]
    gallery_size: [1]
    embedding_momentum: [0.9]
    min_score: [0.1]
    strong_score: [0.61]
    birth_score: [0.3]
    birth_overlap: [0.7]
    class_groups: [[[2, 5, 7]]]
    group_overlap: [0.7]
    min_hits: [2]
    confirm_evidence: [0.38]
    confirm_first_frame: [true]
    max_age: [null]
    max_age_s: [1.4]
    reid_window_s: [1.0]
    reid_gate_sizes: [0.7]
    report_hidden: [occluded]
    trace_length: [50]
    forecast_s: [0.5]
  edgetrack: *id001
  tracker.Tracker3D: &id002
    vertical_axis: [y, z]
    gate_m: [5.0]
    min_score: [null]
    class_groups: [[]]
    min_hits: [2]
    max_age: [3]
    process_noise: [1.0]
    measurement_noise: [1.0]
    report_hidden: [false]
    trace_length: [50]
    forecast_s: [0.5]
  edgetrack replay --tracker kalman3d: *id002
  fusion.FusedTracker: &id003
    lidar_scores: [logit, probability]
    camera_scores: [probability, logit]
    min_score: [null]
    class_groups: [[]]
    trace_length: [50]
    forecast_s: [0.5]
    person_class: [1]
    max_age: [40]
    min_hits: [1]
    process_noise: [1.0]
    measurement_noise: [1.0]
    lidar_bias: [0.0]
    camera_bias: [0.0]
    report_evidence: [0.0]
    report_hidden: [true]
  edgetrack replay --tracker default: *id003
  fusion.CollabTracker: &id004
    lidar_scores: [logit, probability]
    camera_scores: [probability, logit]
    min_score: [null]
    class_groups: [[]]
    trace_length: [50]
    forecast_s: [0.5]
    ghost_suppression: [true]
    local_association: [true]
    leaving_or_hidden: [true]
    ghost_score: [1.4]
    strong_score: [3.5]
    best_radius_m: [3.0]
    worst_radius_m: [3.5]
    widening: [1.5]
    camera_iou: [0.4]
    edge_px: [3.0]
    outward_px: [2.0]
    max_depth_m: [80.0]
    gate_m: [5.0]
    min_hits: [null]
    max_age: [null]
    process_noise: [1.0]
    measurement_noise: [1.0]
  edgetrack replay --tracker collab3d: *id004
  fusion.CtrvTracker:
    acceleration_sd: [2.0]
    turn_acceleration_sd_deg: [40.0]
    wander_sd_m: [0.3]
    birth_speed_sd: [6.0]
    birth_turn_sd_deg: [15.0]
    lidar_sd_m: [0.3]
    camera_range_sd: [0.05]
    camera_bearing_sd_deg: [1.0]
    heading_sd_deg: [15.0]
    gate: [13.8]
    min_hits: [2]
    confirm_frames: [3]
    keep_hits: [1]
    max_age: [10]
    camera_timeout_s: [5.0]
    silence_s: [2.0]
    trace_length: [50]
    forecast_s: [0.5]
  edgetrack --tracker ctrv:
    acceleration_sd: [2.0]
    turn_acceleration_sd_deg: [40.0]
    wander_sd_m: [0.3]
    birth_speed_sd: [6.0]
    birth_turn_sd_deg: [15.0]
    lidar_sd_m: [0.3]
    camera_range_sd: [0.05]
    camera_bearing_sd_deg: [1.0]
    heading_sd_deg: [15.0]
    gate: [13.8]
    min_hits: [2]
    confirm_frames: [3]
    keep_hits: [1]
    max_age: [10]
    camera_timeout_s: [1.0]
    silence_s: [2.0]
    trace_length: [50]
    forecast_s: [0.5]
    min_camera_score: [0.3]
    cluster_m: [0.6]
    range_m: [70.0]
  edgetrack replay --tracker ctrv:
    acceleration_sd: [2.0]
    turn_acceleration_sd_deg: [40.0]
    wander_sd_m: [0.3]
    birth_speed_sd: [6.0]
    birth_turn_sd_deg: [15.0]
    lidar_sd_m: [0.3]
    camera_range_sd: [0.05]
    camera_bearing_sd_deg: [1.0]
    heading_sd_deg: [15.0]
    gate: [13.8]
    min_hits: [2]
    confirm_frames: [3]
    keep_hits: [1]
    max_age: [10]
    camera_timeout_s: [5.0]
    silence_s: [2.0]
    trace_length: [50]
    forecast_s: [0.5]
    lidar_scores: [logit, probability]
    min_score: [0.5]
    min_camera_score: [0.5]
    lone_score: [0.97]
  fusion.JpdaTracker:
    association: [jpda, nearest]
    management: [counts, existence]
    acceleration_sd: [1.5]
    birth_speed_sd: [5.0]
    lidar_sd_m: [0.5]
    lidar_detection_probability: [0.9]
    lidar_false_alarms: [4.0]
    lidar_area_m2: [9600.0]
    lidar_coarse_gate_m: [8.0]
    lidar_gate: [9.21]
    lidar_nearest_gate_m: [6.0]
    lidar_birth_m: [1.5]
    camera_x_m: [0.0]
    camera_y_m: [0.0]
    camera_sd_deg: [0.7]
    camera_detection_probability: [0.75]
    camera_false_alarms: [6.0]
    camera_field_deg: [360.0]
    camera_coarse_gate_deg: [10.0]
    camera_gate: [6.63]
    camera_nearest_gate_deg: [12.0]
    camera_birth_deg: [2.0]
    camera_range_m: [50.0]
    camera_range_sd_m: [30.0]
    confirm_updates: [2]
    max_misses: [12]
    tentative_misses: [1]
    tentative_frames: [5]
    lifetime_s: [10.0]
    births_per_frame: [0.05]
    confirm_existence: [0.8]
    report_existence: [0.5]
    delete_existence: [0.001]
    silent_frames: [5]
    max_assignments: [2000]
    max_candidates: [32]
    max_tracks: [1000]

environment: [EDGETRACK_MODELS, EDGETRACK_CACHE, XDG_CACHE_HOME, YOLO_OFFLINE, EDGETRACK_TOKEN, EDGETRACK_MQTT_USERNAME,
  EDGETRACK_MQTT_PASSWORD, EDGETRACK_MQTT_CA, EDGETRACK_MQTT_CERT, EDGETRACK_MQTT_KEY]

routes:
  /:
    type: text/html
    open: true
  /healthz:
    type: application/json
    open: true
    keys: [/status]
  /metrics:
    type: text/plain
  /api/sources:
    type: application/json
    keys: [/sources/source, /uptime_s, /version]
  /api/sources/gate:
    type: application/json
    keys: [/dropped, /fps, /frame, /frames, /latency_ms/end_to_end/p50, /latency_ms/end_to_end/p95,
      /latency_ms/track/p50, /latency_ms/track/p95, /lines/door/classes/object/in, /lines/door/classes/object/mean_speed_m_s,
      /lines/door/classes/object/out, /lines/door/in, /lines/door/mean_speed_m_s, /lines/door/out,
      /lines/door/points, /problem, /reconnections, /size, /source, /status, /time, /tracks/box, /tracks/class,
      /tracks/closing_speed, /tracks/depth, /tracks/detection, /tracks/id, /tracks/position, /tracks/score,
      /tracks/speed_m_s, /tracks/time_to_contact, /tracks/velocity, /version, /zones/hall/classes/object/entries,
      /zones/hall/classes/object/exits, /zones/hall/classes/object/max_dwell_s, /zones/hall/classes/object/mean_dwell_s,
      /zones/hall/classes/object/occupancy, /zones/hall/entries, /zones/hall/exits, /zones/hall/max_dwell_s,
      /zones/hall/mean_dwell_s, /zones/hall/occupancy, /zones/hall/points]
  /api/sources/@0:
    type: application/json
  /api/sources/gate/tracks:
    type: application/json
    keys: [/frame, /time, /tracks/box, /tracks/class, /tracks/closing_speed, /tracks/depth, /tracks/detection,
      /tracks/id, /tracks/position, /tracks/score, /tracks/speed_m_s, /tracks/time_to_contact, /tracks/velocity]
  /api/sources/gate/counts:
    type: application/json
    keys: [/frame, /lines/door/classes/object/in, /lines/door/classes/object/mean_speed_m_s, /lines/door/classes/object/out,
      /lines/door/in, /lines/door/mean_speed_m_s, /lines/door/out, /lines/door/points, /size, /source,
      /time, /version, /zones/hall/classes/object/entries, /zones/hall/classes/object/exits, /zones/hall/classes/object/max_dwell_s,
      /zones/hall/classes/object/mean_dwell_s, /zones/hall/classes/object/occupancy, /zones/hall/entries,
      /zones/hall/exits, /zones/hall/max_dwell_s, /zones/hall/mean_dwell_s, /zones/hall/occupancy,
      /zones/hall/points]
  /api/sources/gate/picture.jpg:
    type: image/jpeg
  /api/sources/gate/video.mjpg:
    type: multipart/x-mixed-replace
  /api/events:
    type: text/event-stream
  /api/settings:
    type: application/json
    keys: [/counting/lines/name, /counting/lines/points, /counting/zones/name, /counting/zones/points,
      /version]

metrics:
  edgetrack_source_up: [source]
  edgetrack_fps: [source]
  edgetrack_tracks: [source]
  edgetrack_frames_total: [source]
  edgetrack_frames_dropped_total: [source]
  edgetrack_reconnections_total: [source]
  edgetrack_pictures_total: [source]
  edgetrack_stage_seconds_count: [source, stage]
  edgetrack_stage_seconds_sum: [source, stage]
  edgetrack_stage_seconds: [quantile, source, stage]
  edgetrack_line_crossings_total: [class, direction, line, source]
  edgetrack_zone_entries_total: [class, source, zone]
  edgetrack_zone_exits_total: [class, source, zone]
  edgetrack_zone_occupancy: [class, source, zone]
  edgetrack_zone_mean_dwell_seconds: [class, source, zone]

ros topics:
  --mode 2d:
    subscribes:
      detections_2d: vision_msgs/Detection2DArray
    publishes:
      /diagnostics: diagnostic_msgs/DiagnosticArray
      tracks: vision_msgs/Detection2DArray
      track_markers: visualization_msgs/MarkerArray
  --mode 3d:
    subscribes:
      bevfusion/detections: vision_msgs/Detection3DArray
    publishes:
      /diagnostics: diagnostic_msgs/DiagnosticArray
      tracks: vision_msgs/Detection3DArray
      track_markers: visualization_msgs/MarkerArray
  --mode camera --detector motion:
    subscribes:
      camera/camera_info: sensor_msgs/CameraInfo
      points: sensor_msgs/PointCloud2
      camera/image_raw: sensor_msgs/Image
    publishes:
      /diagnostics: diagnostic_msgs/DiagnosticArray
      tracks: vision_msgs/Detection2DArray
      track_markers: visualization_msgs/MarkerArray
      track_image: sensor_msgs/Image

ros parameters: [mode, config, max_dist_3d, compressed, rectified, reliable, tracker, max_age, min_hits,
  iou_threshold, fps, classes, conf, model, engine, backend, device, detector, imgsz, calib, detect_every]

ros launch arguments:
  mode: 2d
  config: ''
  tracker: ''
  max_age: ''
  min_hits: ''
  iou_threshold: ''
  max_dist_3d: ''
  model: ''
  engine: ''
  calib: ''
  compressed: ''
  reliable: ''
  use_sim_time: 'false'
  detections_2d: detections_2d
  detections_3d: bevfusion/detections
  image: camera/image_raw
  camera_info: camera/camera_info
  points: points
  rviz: 'false'
  frame: base_link
