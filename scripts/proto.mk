# The generated code is committed, so that installing from a git URL needs no compiler.
.PHONY: proto proto-check

generate = $(BIN)/python -m grpc_tools.protoc --proto_path=proto \
	--plugin=$(BIN)/protoc-gen-mypy --plugin=$(BIN)/protoc-gen-mypy_grpc \
	--python_out=$(1) --grpc_python_out=$(1) --mypy_out=quiet:$(1) --mypy_grpc_out=quiet:$(1) \
	proto/dasdec/v1/*.proto

proto: $(VENV) ## Generate services/dasdec/v1 from proto/
	$(call generate,services)

proto-check: $(VENV) ## Fail if the generated code is out of date
	@fresh=$$(mktemp -d) && trap 'rm -rf "$$fresh"' EXIT && $(call generate,$$fresh) && \
	diff -r -x __init__.py -x __pycache__ "$$fresh/dasdec/v1" services/dasdec/v1 || \
	{ echo "the generated code is out of date: run 'make proto'" >&2; exit 1; }
