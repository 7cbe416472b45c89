version: 1
camera:
  width: 1280
  height: 720
  matrix: [[700, 0, 640], [0, 700, 360], [0, 0, 1]]
lidar_to_camera:
  rotation: [[0, -1, 0], [0, 0, -1], [1, 0, 0]]
  translation: [0, -0.08, -0.27]
