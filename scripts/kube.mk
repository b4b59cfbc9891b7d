HELM_FLAGS ?= --set monitoring.enabled=true,traffic.enabled=true

.PHONY: tools manifests kind-up minikube-up test-cluster

tools: ## Put the real helm (4 and 3), promtool and grpcurl in .tools/bin
	scripts/tools

manifests: $(VENV) ## Regenerate the chart's CRD, dashboards and version
	$(BIN)/dasdec operator crd > helm/dasdec/crds/edgetopologies.yaml
	$(BIN)/python scripts/dashboards.py helm/dasdec/dashboards
	$(BIN)/python scripts/chart_version.py

kind-up: ## Build the image, and install the chart on a kind cluster named dasdec
	scripts/cluster/install kind $(HELM_FLAGS)

minikube-up: ## Likewise on minikube
	scripts/cluster/install minikube $(HELM_FLAGS)

# $KUBECONFIG is never read: these tests must not find a real cluster by accident.
test-cluster: $(VENV) ## Test on Kubernetes: the cluster of TEST_KUBECONFIG, or else a new one without Docker
	TEST_KUBECONFIG='$(TEST_KUBECONFIG)' scripts/cluster/run $(BIN)/pytest tests/cluster -n 0 --verbose $(PYTEST_FLAGS)
