services:
  api:
    image: busybox:1.37
    init: true
    command: sh -c 'echo "api in its container" > /tmp/index.html && exec httpd -f -h /tmp'
    environment:
      GREETING: it's a fine day
    ports: ['127.0.0.1:8080:80']
    networks:
      default:
      backend:
        aliases: [api.internal]
  frontend:
    image: busybox:1.37
    init: true
    command: sleep 86400
  worker:
    image: busybox:1.37
    init: true
    command: sleep 86400
    networks: [backend]

networks:
  backend:
    internal: true
