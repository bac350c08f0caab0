# This workflow has not yet been run on GitHub. It only calls .ci/run, which is tested outside it.
name: CI

on: [push, pull_request]

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - name: Let PyVista draw without a screen
        run: sudo apt-get update && sudo apt-get install -y libosmesa6
      - name: Run make lint, make docs and make test
        run: .ci/run
      - uses: actions/upload-artifact@v4
        with:
          name: manual
          path: build/site
