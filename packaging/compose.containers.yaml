# Shapes other containers' traffic. Run `make image`, and set APP_IMAGE to your application's.
# The application owns the network, so it keeps its connection if the gateway stops.
# More containers can join with the same network_mode as the gateway's.
services:
  app:
    image: ${APP_IMAGE:?name the image to shape}

  gateway:
    image: confucius-gw
    command: ["-wait", "-down", "50Mbit", "-up", "10Mbit"]
    network_mode: service:app
    cap_drop: [ALL]
    cap_add: [NET_ADMIN]
    devices: [/dev/net/tun]
    read_only: true
    restart: unless-stopped
