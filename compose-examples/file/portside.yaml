# yaml-language-server: $schema=../../portside.schema.json
version: 1
name: file
sessions:
  web:
    kind: expose
    target: service/web
    ports: ['${WEB_PORT:-8080}:80']
  cache:
    kind: expose
    target: service/cache
    ports: 6379
  hooks:
    kind: listen
    ports: 9000
