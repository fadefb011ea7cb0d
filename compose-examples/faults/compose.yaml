services:
  api:
    image: node:22-alpine
    init: true
    command: node /app/api.mjs
    volumes: ['./api.mjs:/app/api.mjs:ro']
    ports: ['127.0.0.1:8090:3000']
    healthcheck: { test: wget -qO- 127.0.0.1:3000, interval: 1s, retries: 60 }
  prices:
    image: node:22-alpine
    init: true
    command: node -e "http.createServer((_, answer) => answer.end('42')).listen(80)"
  cache:
    image: redis:7-alpine
    command: redis-server --protected-mode no --save ''
