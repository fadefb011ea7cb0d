name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
        with:
          # The upgrade tests build earlier releases.
          fetch-depth: 0
      - name: Build the real Alpine images
        run: |
          npm ci && node dist/portside.cjs image build
          docker save --output "$RUNNER_TEMP/sidecar.tar" portside-sidecar:1
          docker build --tag portside-controller .
          docker run --rm portside-controller --version
      # The tests restart engines and join them in a Swarm, so they run in a Debian 12 of their own.
      - name: Run all checks with the Alpine sidecar
        run: >
          docker run --rm --init --privileged --cgroupns host
          --volume "$PWD:/source:ro" --volume "$RUNNER_TEMP:/images:ro" --volume /var/tmp
          --env PORTSIDE_TEST_IMAGE_ARCHIVE=/images/sidecar.tar
          node:20-bookworm
          sh -c 'cp -r /source /portside && /portside/.ci/run'
