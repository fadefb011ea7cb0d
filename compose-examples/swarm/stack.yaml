version: '3.8'

services:
  portside:
    image: portside-controller
    volumes: ['${DOCKER_SOCKET:-/var/run/docker.sock}:/var/run/docker.sock']
    configs:
      - { source: sessions, target: /config/portside.yaml }
    networks: [net]
    deploy:
      mode: global
      endpoint_mode: dnsrr
  web:
    image: busybox:1.37
    init: true
    command: sh -c 'echo "Hello from $$NODE" > /tmp/index.html && exec httpd -f -h /tmp'
    environment:
      NODE: '{{.Node.ID}}'
    networks: [net]
    deploy:
      endpoint_mode: dnsrr

configs:
  sessions:
    file: portside.yaml

networks:
  net:
    driver: overlay
    attachable: true
