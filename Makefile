# Every target first sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: example test paper benchmarks

example: .venv/base
	$(BIN)/python -m examples.fair_adult

# With DEVICE=cuda or DEVICE=mps, tests/devices runs on that hardware in place of its stand-in.
test: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	DEVICE=$(DEVICE) $(BIN)/pytest -q -n 2 --dist loadgroup

paper: .venv/base
	$(BIN)/python -m examples.paper $(ARGS)

benchmarks: .venv/dev
	$(BIN)/python -m benchmarks $(ARGS)

.venv/base: setup.cfg requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -r requirements-dev.txt -e ".[cvxpy,examples]"
	touch $@

.venv/dev: .venv/base
	$(BIN)/pip install -r requirements-dev.txt -e ".[cvxpy,examples,finetune,dev]"
	touch $@
