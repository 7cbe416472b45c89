# Variables come from the file .env beside this one. See docs/container.md.
services:
  edgetrack:
    build: .
    hostname: edgetrack
    restart: unless-stopped
    init: true
    stop_grace_period: 30s
    ports:
      - "8080:8080"
    volumes:
      - data:/data
    # Passes on all of .env, such as EDGETRACK_MQTT_USERNAME and EDGETRACK_MQTT_PASSWORD.
    env_file:
      - path: .env
        required: false
    environment:
      EDGETRACK_TOKEN: ${EDGETRACK_TOKEN:?put a long random token for the page in .env}
      TZ: ${TZ:-UTC}
    command:
      - --serve=0.0.0.0:8080
      - --history=/data/history.db
      - --clips=/data/clips
      - --no-show
      # - --config=/data/settings.yaml
      # - --mqtt=mqtt://BROKER
      # - --home-assistant
    # For a USB camera. The group is the number that `stat -c %g /dev/video0` prints.
    # devices: [/dev/video0]
    # group_add: ["44"]
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    logging:
      driver: local # rotates, unlike the default

volumes:
  data:
