name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    runs-on: ubuntu-24.04
    # .ci/tools fetches promtool and Chromium only as root on Debian. With no Docker in the
    # container, the Compose tests skip here and run in the job below.
    container:
      image: python:3.11-bookworm
      options: --init
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          node-version: 22
      - run: .ci/run

  compose:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
      - name: Require Docker, since the tests would skip without it
        run: docker info && docker compose version
      - run: make setup
      - run: >-
          .venv/bin/pytest
          tests/e2e/test_compose.py tests/e2e/test_compose_demo.py tests/e2e/test_system.py
