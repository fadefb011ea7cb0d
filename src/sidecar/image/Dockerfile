FROM alpine:3.22
RUN apk add --no-cache socat nftables ca-certificates
COPY ambassador.sh supervisor.sh /usr/lib/portside/
ENTRYPOINT ["sh", "/usr/lib/portside/ambassador.sh"]
