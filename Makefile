# Each target sets up what it needs in a virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The release that the tests and the published figures use.
TORCH ?= torch==2.13.0

.PHONY: demo test lint docs gallery bench gpu-check clean

demo: $(VENV)/with-examples
	$(BIN)/python examples/demo.py

test: $(VENV)/with-test
	$(BIN)/python -m pytest -q -n 2

lint: $(VENV)/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/with-docs
	NO_MKDOCS_2_WARNING=1 PATH="$(BIN):$$PATH" $(BIN)/mkdocs build --strict
	@echo "Open site/index.html"

gallery: $(VENV)/with-test
	$(BIN)/python docs/gallery/redraw.py

# Prints every table in docs/, and redraws the plots there.
bench: $(VENV)/with-bench
	$(BIN)/python benchmarks/race.py --repeats 3 --plot docs/race.png
	$(BIN)/python benchmarks/fits.py --plot docs/fits.png
	$(BIN)/python benchmarks/second_order.py
	$(BIN)/python benchmarks/bounds.py
	$(BIN)/python benchmarks/squares.py
	$(BIN)/python benchmarks/each.py
	$(BIN)/python benchmarks/each.py --float32 --largest 0
	$(BIN)/python benchmarks/overhead.py
	$(BIN)/python benchmarks/memory.py
	$(BIN)/python benchmarks/threads.py
	$(BIN)/python benchmarks/counts.py
	$(BIN)/python benchmarks/training.py --plot docs/training.png
	$(BIN)/python benchmarks/layers.py
	$(BIN)/python benchmarks/step_cost.py
	$(BIN)/python benchmarks/launches.py

gpu-check: $(VENV)/with-test
	$(BIN)/python benchmarks/gpu_check.py

clean:
	rm -rf $(VENV) output site build *.egg-info

$(VENV)/with-%: setup.cfg
	test -d $(VENV) || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet "$(TORCH)"
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
