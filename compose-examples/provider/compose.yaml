services:
  api:
    provider:
      type: portside
      options:
        ports: '80:3000'
  frontend:
    image: busybox:1.37
    init: true
    command: sleep 86400
    depends_on: [api]
