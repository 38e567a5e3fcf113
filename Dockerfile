# Installs the same .deb that `npm run test:package` checks.
# docs/install.md says how to run the image, and how far it has been tried.

FROM node:24-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends rpm
WORKDIR /src
COPY . .
RUN npm ci && npm run package

FROM ubuntu:24.04
COPY --from=build /src/build/*.deb /tmp/
RUN apt-get update \
 && apt-get install -y --no-install-recommends /tmp/*.deb ca-certificates fuse3 libisal2 \
 && rm -rf /tmp/*.deb /var/lib/apt/lists/*
# Give `-o foreground`, so that the container lives as long as the mount.
ENTRYPOINT ["/usr/sbin/mount.alinas"]
