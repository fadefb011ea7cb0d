services:
  web:
    image: nginx:1.28-alpine
    command: nginx -g 'daemon off;'
    volumes: ['./nginx.conf:/etc/nginx/nginx.conf:ro']
    ports: ['127.0.0.1:${WEB_PORT:-8080}:80']
    depends_on: [api]
    # nginx exits if it starts while api has no address, as it can in `compose restart`.
    restart: on-failure
  api:
    image: node:22-alpine
    init: true
    command: node /app/server.mjs
    volumes: ['./server.mjs:/app/server.mjs:ro']
    environment:
      PORT: 3000
      DATABASE_URL: postgres://postgres@db/postgres
      DATABASE_PASSWORD_FILE: /run/secrets/db_password
      REDIS_HOST: cache
      REDIS_PORT: 6379
    secrets: [db_password]
    networks: [default, stores]
    depends_on:
      db: { condition: service_healthy }
      cache: { condition: service_started }
  db:
    image: postgres:15
    environment:
      POSTGRES_PASSWORD_FILE: /run/secrets/db_password
      # The API's own small client sends the password as it is.
      POSTGRES_HOST_AUTH_METHOD: password
    volumes: ['./schema.sql:/docker-entrypoint-initdb.d/schema.sql:ro']
    secrets: [db_password]
    networks: [stores]
    healthcheck: { test: pg_isready -h 127.0.0.1, interval: 1s, retries: 60 }
  cache:
    image: redis:7-alpine
    command: redis-server --protected-mode no --save ''
    networks: [stores]

networks:
  stores:
    internal: true

secrets:
  db_password:
    file: db_password.txt
