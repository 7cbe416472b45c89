# Road users with their distances, on a KITTI raw drive or tracking folder:
#   edgetrack --config config/kitti.yaml --source 2011_09_26/2011_09_26_drive_0005_sync
#   edgetrack --config config/kitti.yaml --source tracking/training --sequence 1
# The images, scans, calibration and times are found in the folder. See docs/lidar.md.
version: 1

model: yolov8n.pt
classes: [person, car, truck, bus]   # a cyclist is tracked as a person

depth:
  method: cluster     # median is the baseline; off ignores the scans
  carry_s: 0.5        # how long a depth outlives its last measurement
  check: true         # warn if the scans and the images do not line up
  birds_eye_m: 50     # how far the panel reaches; 0 hides it

tracker:
  preset: default
  depth_weight: 0.7   # 0 leaves depth out of association

# For another rig:
# lidar: recording/scans
# calib: recording/rig.yaml
