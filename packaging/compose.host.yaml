# Shapes the WAN of the machine that Docker runs on. Run `make image`, and put gw.toml beside this file.
services:
  gateway:
    image: confucius-gw
    command: ["-wait", "-c", "/gw.toml"]
    environment: [TZ] # for schedules; export it, or write TZ=Europe/Berlin here
    network_mode: host
    cap_drop: [ALL]
    cap_add: [NET_ADMIN, NET_RAW] # the second lets it follow Wi-Fi for QUIC and VPNs too
    devices: [/dev/net/tun]
    read_only: true
    volumes:
      - {type: bind, source: ./gw.toml, target: /gw.toml, read_only: true} # in this form, a missing file is an error
      - state:/var/lib/confucius-gw
    restart: always # with unless-stopped, a container that has had a signal does not start at boot

volumes:
  state:
