services:
  portside:
    image: portside-controller
    volumes: ['${DOCKER_SOCKET:-/var/run/docker.sock}:/var/run/docker.sock']
  web:
    image: busybox:1.37
    init: true
    command: sh -c 'echo "Hello from web" > /tmp/index.html && exec httpd -f -h /tmp'
    labels:
      portside.expose: '8080:80'
      portside.sessions.watched.kind: expose
      portside.sessions.watched.ports: '8081:80'
      portside.sessions.watched.capture: 'true'
