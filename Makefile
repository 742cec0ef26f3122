PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench results clean

demo: $(VENV)/.data
	$(BIN)/subposterior demo

# There is a worker for each core, so further BLAS threads would only wait for one another.
test: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.scaling

# Everything else in docs/results.md and docs/performance.md.
results: $(VENV)/.dev
	$(BIN)/python -m benchmarks.consensus
	$(BIN)/python -m benchmarks.textbook
	$(BIN)/python -m benchmarks.textbook_mixed
	$(BIN)/python -m benchmarks.probit
	$(BIN)/python -m benchmarks.toy_mixture
	$(BIN)/python -m benchmarks.reliability
	$(BIN)/python -m benchmarks.quick
	$(BIN)/python -m benchmarks.wrong_density 200 100000
	$(BIN)/python -m benchmarks.programs
	$(BIN)/python -m benchmarks.grouped.accuracy
	$(BIN)/python -m benchmarks.grouped.accuracy --few-nodes
	$(BIN)/python -m benchmarks.grouped.speed
	$(BIN)/python -m benchmarks.recorded
	$(BIN)/python -m benchmarks.recorded_reliability
	$(BIN)/python -m benchmarks.recorded_speed
	$(BIN)/python -m benchmarks.reuse
	$(BIN)/python -m benchmarks.shard_files
	$(BIN)/python -m benchmarks.sites $(DATA)
	$(BIN)/python -m benchmarks.potentials
	$(BIN)/python -m benchmarks.factorised
	$(BIN)/python -m benchmarks.mixed_speed $(DATA)
	$(if $(DATA),$(BIN)/python -m benchmarks.covertype $(DATA)/covtype_first12000.csv.gz)
	$(if $(DATA),$(BIN)/python -m benchmarks.glm_ep $(DATA))

clean:
	rm -rf $(VENV) build dist subposterior-demo

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra that has been installed.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
