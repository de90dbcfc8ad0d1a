name: Checks

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 4 * * 1" # on Mondays, with the newest dependencies

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-24.04
    # Debian, as the script expects: Ubuntu's Chromium is a snap.
    container: python:3.11-bookworm
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/setup-go@v6
        with:
          go-version: stable
          cache: false
      - name: Move every pin to the newest version that pyproject.toml allows
        if: github.event_name == 'schedule'
        run: |
          cp constraints.txt "$RUNNER_TEMP/locked.txt"
          make lock UPGRADE=all
          diff "$RUNNER_TEMP/locked.txt" constraints.txt || true
      - run: .ci/run
