name: test
on:
  push: {branches: [main]}
  pull_request:
permissions: {contents: read}

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix: {target: [test, e2e]}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-go@v5
        with: {go-version-file: tests/tools/go.mod, cache: false}
      - run: rustup default 1.95
      - uses: actions/cache@v4
        with:
          path: |
            ~/.cache/sojourn
            ~/.cargo/registry
            target
          key: ${{ matrix.target }}-${{ hashFiles('Cargo.lock', 'tests/tools/*') }}
      - run: make ${{ matrix.target }}
