# Counting traffic on a two-way road, with speeds, from one fixed camera.
#
#   edgetrack --config config/traffic.yaml --source road.mp4
#   edgetrack --config config/traffic.yaml --source 'road=rtsp://admin:${ROAD_PASSWORD}@CAMERA/main'
#
# The points fit a camera that looks along the road. For yours, draw lines and zones on the live
# page, and put what "Copy settings" gives in place of `counting`. See docs/counting.md.
version: 1

classes: [car, truck, bus, motorcycle, bicycle, person]

counting:
  # Points are pixels in a picture of `size`, and are scaled to the picture that comes.
  # With several cameras, `source: NAME` gives a line, a zone or the ground to one of them.
  lines:
    # "in" is to the right hand of someone walking from the first point to the second.
    # Drawn from left to right, as here, that is down the picture: towards the camera.
    - name: road
      size: [1280, 720]
      points: [[270, 520], [1010, 520]]
      classes: [car, truck, bus, motorcycle, bicycle]

  zones:
    - name: crossing
      size: [1280, 720]
      points: [[440, 340], [840, 340], [905, 410], [375, 410]]
      classes: [person]
    - name: bus stop
      size: [1280, 720]
      points: [[960, 440], [1100, 440], [1280, 640], [1150, 640]]

  # Four marks on the road, and the same four in metres: here the corners of a stretch 7 m wide and
  # 30 m long. Speeds are wrong until these are your own; delete `ground` to have none.
  ground:
    size: [1280, 720]
    points: [[480, 300], [800, 300], [1140, 660], [140, 660]]
    metres: [[0, 30], [7, 30], [7, 0], [0, 0]]
  speed_unit: km/h # on the picture; files hold metres a second

counts: traffic/counts.json # or .csv
events: traffic/events.jsonl

# serve: 8080 # the live page; any address but loopback needs EDGETRACK_TOKEN
# mqtt: mqtts://BROKER/city/north # log in with EDGETRACK_MQTT_USERNAME and EDGETRACK_MQTT_PASSWORD
