# For a folder that has the hub, built with CGO_ENABLED=0. `make kind` builds and loads this image.
FROM scratch
COPY hub /hub
ENTRYPOINT ["/hub"]
