.PHONY: bench install-check demo-picture

bench: $(VENV) ## Measure; for example: make bench BENCH="decision throughput --repeats 5"
	$(BIN)/python -m compileall -q services # as pip does when it installs, so that start-up times are true
	$(BIN)/python -m scripts.bench $(BENCH)

install-check: $(VENV) ## Run the demo as installed from a wheel, and from a git URL
	scripts/install-check

demo-picture: $(VENV) ## Draw docs/demo.svg again
	$(BIN)/python scripts/demo_picture.py
