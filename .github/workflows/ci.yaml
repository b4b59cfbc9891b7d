name: CI

on:
  push: {branches: [main]}
  pull_request:

permissions: {contents: read}

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with: {fetch-depth: 0}
      - uses: actions/setup-python@v5
        with: {python-version: "3.11", cache: pip, cache-dependency-path: constraints.txt}
      - uses: actions/setup-go@v5
        with: {go-version-file: scripts/cluster/tools/go.mod, cache: false}
      - uses: actions/cache@v4
        with:
          path: ~/.cache/dasdec-tools
          key: tools-${{ hashFiles('scripts/cluster/tools/go.mod', 'scripts/tools') }}
      - uses: azure/setup-helm@v4
        with: {version: v4.2.4}
      - run: bash .ci/run
      - run: make test-lowest
      # The tests that make network namespaces have skipped so far, for want of root.
      - run: sudo --preserve-env=CI .venv/bin/pytest -n auto tests/sites

  cluster:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with: {fetch-depth: 0}
      - uses: actions/setup-python@v5
        with: {python-version: "3.11", cache: pip, cache-dependency-path: constraints.txt}
      - uses: actions/setup-go@v5
        with: {go-version-file: scripts/cluster/tools/go.mod, cache: false}
      - uses: actions/cache@v4
        with:
          path: ~/.cache/dasdec-tools
          key: tools-${{ hashFiles('scripts/cluster/tools/go.mod', 'scripts/tools') }}
      - uses: azure/setup-helm@v4
        with: {version: v4.2.4}
      - uses: helm/kind-action@v1
        with: {cluster_name: dasdec, config: k8s/kind.yaml}
      - run: kind get kubeconfig --name dasdec > "$RUNNER_TEMP/kubeconfig"
      - run: make test-cluster TEST_KUBECONFIG="$RUNNER_TEMP/kubeconfig"
