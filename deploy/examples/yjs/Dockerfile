FROM node:22-slim
WORKDIR /app
COPY package.json package-lock.json ./
RUN npm ci --omit=dev --ignore-scripts
COPY server.js .
USER node
# `make images` builds this image. Its one file is a static binary, which runs in any other.
COPY --from=localhost/sojourn:dev /sojourn /usr/local/bin/sojourn
ENTRYPOINT ["sojourn"]
CMD ["host", "--", "node", "server.js"]
