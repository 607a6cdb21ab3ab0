# Each target sets up what it needs in a virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The release that the tests and the published figures use.
TORCH ?= torch==2.13.0

.PHONY: demo test lint docs gallery bench gpu-check clean
.PRECIOUS: $(VENV)/with-%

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

# Each benchmark's output is a page of the manual. `make bench-race` renews one page.
BENCHMARKS := wide training step_cost launches layers fits race counts bounds overhead memory \
	second_order squares each
OPTIONS_training := --seeds 1 --plot docs/results/training.png
OPTIONS_launches := --shrink 3
OPTIONS_fits := --seeds 2 --plot docs/results/fits.png
OPTIONS_race := --repeats 3 --plot docs/results/race.png

bench: $(BENCHMARKS:%=bench-%)

bench-%: $(VENV)/with-bench
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/$*.py $(OPTIONS_$*) > docs/results/$*.partial
	mv docs/results/$*.partial docs/results/$*.md

gpu-check: $(VENV)/with-test
	$(BIN)/python benchmarks/gpu_check.py

clean:
	rm -rf $(VENV) output site build *.egg-info

$(VENV)/with-%: setup.cfg
	test -d $(VENV) || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet "$(TORCH)"
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
