apiVersion: v2
name: dasdec
description: Places and migrates latency-bound services across a tree of edge datacenters, with no orchestrator
type: application
# `make manifests` copies these two from pyproject.toml.
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.29.0-0"
keywords: [edge, placement, operator]
