# The controller. It needs the engine's socket: -v /var/run/docker.sock:/var/run/docker.sock
ARG BASE=node:22-alpine

FROM ${BASE} AS build
WORKDIR /source
COPY . .
# A build context that brings dist/ along needs no registry.
RUN [ -f dist/portside.cjs ] || npm ci

FROM ${BASE}
COPY --from=build /source/dist /opt/portside
WORKDIR /config
EXPOSE 9090
HEALTHCHECK --interval=10s --timeout=3s --start-period=10s \
  CMD ["wget", "-q", "-O", "/dev/null", "http://127.0.0.1:9090/healthz"]
ENTRYPOINT ["node", "/opt/portside/portside.cjs"]
CMD ["controller", "--listen", "0.0.0.0:9090"]
