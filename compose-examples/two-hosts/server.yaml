services:
  redis:
    image: redis:7-alpine
    command: redis-server --protected-mode no
