PYTHON ?= python3
BIN := .venv/bin
# glibc would hand each large array back to the system, and fault it in again.
KEEP_MEMORY := MALLOC_TRIM_THRESHOLD_=1000000000 MALLOC_MMAP_THRESHOLD_=33554432
# Each process that a test starts would compile all modules again, where bytecode is not kept.
PYTEST := OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(KEEP_MEMORY) $(BIN)/pytest --numprocesses 2 --dist worksteal

.PHONY: demo demo-mprage docs gpu-check lint quick suite test

# Tuning starts from the spiral that it ends with under these limits, and so only has to confirm it.
demo: .venv/installed
	@$(BIN)/bjork train experiment=demo scanner=low_stimulation sequence.fat_saturation=true \
		trajectory.spiral.thinning=3 trajectory.spiral.extent=0.8 output_dir=outputs/demo
	@$(BIN)/bjork export outputs/demo outputs/demo/scan.seq sequence.calibration=true > outputs/demo/scan.txt
	@echo 'Sequence for the scanner: outputs/demo/scan.seq, with its check in scan.txt'

demo-mprage: .venv/installed
	$(BIN)/bjork train experiment=demo_wave sequence.kind=mprage output_dir=outputs/demo_wave
	$(BIN)/bjork export outputs/demo_wave outputs/mprage.seq sequence.calibration=true
	$(BIN)/python examples/simulate_scan.py outputs/mprage.seq outputs/mprage_raw.npy
	$(BIN)/bjork reconstruct outputs/mprage_raw.npy outputs/mprage.nii.gz sequence=outputs/mprage.seq

docs: .venv/tools
	$(BIN)/python -m scripts.manual.reference
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

gpu-check: .venv/tools
	$(BIN)/python -m scripts.gpu_check

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

quick: lint
	$(PYTEST) -m "not slow"

suite: .venv/tools
	$(PYTEST)

test: lint suite

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Bjork needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt torch --editable .
	touch $@

.venv/tools: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt torch --editable '.[dev]'
	@# The benchmarks' peer would take torchkbnufft back to an older version.
	$(BIN)/pip install --quiet --no-deps mirtorch==0.4.0
	touch $@ .venv/installed
