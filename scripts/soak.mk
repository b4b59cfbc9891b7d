.PHONY: soak

soak: $(VENV) ## Check that memory stays flat through ten minutes of churn
	$(BIN)/python -u scripts/soak.py
