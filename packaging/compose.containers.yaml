# Shapes other containers' traffic. Run `make image`, and set APP_IMAGE to your application's.
# A container that does nothing owns the network, so the application and the gateway can each stop or restart alone.
# Ports and networks go on that one. More containers can join with the same network_mode.
services:
  network:
    image: confucius-gw
    command: ["hold"]
    healthcheck: {disable: true}
    cap_drop: [ALL]
    read_only: true
    restart: always

  app:
    image: ${APP_IMAGE:?name the image to shape}
    network_mode: service:network

  gateway:
    image: confucius-gw
    command: ["-wait", "-down", "50Mbit", "-up", "10Mbit"]
    network_mode: service:network
    cap_drop: [ALL]
    cap_add: [NET_ADMIN, NET_RAW]
    devices: [/dev/net/tun]
    read_only: true
    restart: always
