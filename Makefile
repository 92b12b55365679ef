PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test lint clean

demo: .venv/.core
	mkdir -p out
	$(BIN)/rankdef enhance sample_data/sample.wav out/enhanced.wav
	@echo "Listen to out/enhanced.wav beside sample_data/sample.wav"

test: .venv/.test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

clean:
	rm -rf .venv out dist

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	touch $@

# pesq needs a C compiler. Without one, the tests of `rankdef score` are skipped.
.venv/.test: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e ".[test,score]" || $(BIN)/pip install -q -e ".[test]"
	touch $@

.venv/.lint: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e ".[lint]"
	touch $@
