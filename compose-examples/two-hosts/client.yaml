services:
  app:
    image: redis:7-alpine
    init: true
    command: sleep 86400
