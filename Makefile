PYTHON ?= python3
BIN := .venv/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal

.PHONY: demo demo-mprage lint quick test

demo: .venv/installed
	$(BIN)/bjork train experiment=demo scanner=low_stimulation sequence.fat_saturation=true output_dir=outputs/demo
	$(BIN)/bjork export outputs/demo outputs/demo/scan.seq sequence.calibration=true

demo-mprage: .venv/installed
	$(BIN)/python examples/wave_mprage.py outputs/demo_wave

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

quick: lint
	$(PYTEST) -m "not slow"

test: lint
	$(PYTEST)

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Bjork needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt torch --editable '.[dev]'
	touch $@
