# Build this from the top of the checkout, since it takes sdk/node from there:
#   docker build -f deploy/examples/yjs/Dockerfile -t localhost/yjs:dev .
FROM node:22-slim
WORKDIR /app/deploy/examples/yjs
COPY sdk/node /app/sdk/node
COPY deploy/examples/yjs/package.json deploy/examples/yjs/package-lock.json ./
RUN npm ci --install-links --omit=dev --ignore-scripts
COPY deploy/examples/yjs/server.js .
USER 1000
# `make images` builds this image. Its one file is a static binary, which runs in any other.
COPY --from=localhost/sojourn:dev /sojourn /usr/local/bin/sojourn
ENTRYPOINT ["sojourn"]
CMD ["host", "--", "node", "server.js"]
