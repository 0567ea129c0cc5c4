# Built by `make image`, which compiles the static binary first. No base image is pulled.
FROM scratch
ARG BINARY
COPY ${BINARY} /confucius-gw
HEALTHCHECK --interval=15s --timeout=10s --start-period=10s CMD ["/confucius-gw", "status", "-health"]
# Without this, Docker takes any signal for a stop, even a reload, and no longer restarts the container.
STOPSIGNAL SIGTERM
ENTRYPOINT ["/confucius-gw"]
