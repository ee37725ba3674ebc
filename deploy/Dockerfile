# `make images` builds this from a folder that holds the two static binaries.

FROM scratch AS sojourn-demo
COPY sojourn-demo /sojourn-demo
USER 65532:65532
ENTRYPOINT ["/sojourn-demo"]

FROM scratch AS sojourn
COPY sojourn /sojourn
USER 65532:65532
ENTRYPOINT ["/sojourn"]
