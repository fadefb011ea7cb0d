# The servers and clients that the tests run, for an engine that can reach a registry.
FROM alpine:3.22
RUN apk add --no-cache busybox-extras dnsmasq haproxy iperf3 nginx redis socat
