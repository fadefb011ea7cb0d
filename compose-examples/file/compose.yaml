services:
  web:
    image: busybox:1.37
    init: true
    command: sh -c 'echo "Hello from web" > /tmp/index.html && exec httpd -f -h /tmp'
  cache:
    image: redis:7-alpine
    command: redis-server --protected-mode no
