PYTHON ?= python3
BIN := .venv/bin
LOCK := constraints.txt
INSTALL := $(BIN)/uv pip install --quiet --python .venv --compile-bytecode --constraint $(LOCK)
FLINK_LOCK := constraints-flink.txt
UPGRADES = $(if $(filter all,$(UPGRADE)),--upgrade,$(addprefix --upgrade-package=,$(UPGRADE)))
COMPILE = $(BIN)/uv pip compile --quiet pyproject.toml --universal --python-version 3.11 \
	--no-annotate --custom-compile-command 'make lock' $(UPGRADES)

.PHONY: demo test test-quick test-flink lint types benchmarks reference lock

demo: .venv/installed
	@$(BIN)/freqsketch demo

test: .venv/installed-dev
	$(BIN)/pytest --quiet --numprocesses 4 --dist loadgroup

test-quick: .venv/installed-dev
	$(BIN)/pytest --quiet --numprocesses 2 --dist loadgroup -m 'not (broker or runner or browser or slow)'

# In the second environment: the Flink functions, and what must work on the oldest Beam and pyarrow.
test-flink: .venv-flink/installed
	.venv-flink/bin/pytest --quiet --numprocesses 2 --dist loadgroup --disable-warnings \
		tests/transforms/flink tests/test_versions.py tests/transforms/beam/test_combiners.py \
		tests/transforms/beam/test_transforms.py tests/sketches -m 'not slow'

lint: types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy needs the three layers inside one package, as they are once installed.
types: .venv/installed-dev
	@mkdir -p .cache/types/freqsketch
	@for layer in sketches transforms pipelines; do ln -sfn ../../../$$layer .cache/types/freqsketch/$$layer; done
	$(BIN)/mypy -p freqsketch

benchmarks: .venv/installed-dev
	$(BIN)/python -m benchmarks $(if $(DATA),--data $(DATA))

reference: .venv/installed-dev
	$(BIN)/python docs/generate_reference.py

# Keeps the pins that still fit pyproject.toml. UPGRADE=all, or UPGRADE=numba, moves them on.
lock: | $(BIN)/uv
	$(COMPILE) --all-extras --group dev --output-file $(LOCK)
	$(COMPILE) --group flink --output-file $(FLINK_LOCK)

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint $(LOCK) uv

.venv/installed: pyproject.toml $(LOCK) | $(BIN)/uv
	$(INSTALL) --editable .
	@touch $@

.venv/installed-dev: pyproject.toml $(LOCK) | $(BIN)/uv
	$(INSTALL) --editable '.[aws,dask,delta,pandas,protobuf]' --group dev
	@touch $@ .venv/installed

.venv-flink/installed: pyproject.toml $(FLINK_LOCK) | $(BIN)/uv
	$(BIN)/uv venv --quiet --allow-existing --python $(BIN)/python .venv-flink
	$(BIN)/uv pip install --quiet --python .venv-flink --constraint $(FLINK_LOCK) --editable . --group flink
	@touch $@
