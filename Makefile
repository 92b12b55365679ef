PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test quality lint benchmark pictures corpus scenes model voiceprints clean

demo: .venv/.core
	mkdir -p out
	$(BIN)/rankdef enhance sample_data/sample.wav out/enhanced.wav
	@echo "Listen to out/enhanced.wav beside sample_data/sample.wav"

# With these limits glibc keeps freed arrays, as the command has it do, and so takes fewer page faults.
PYTEST = MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=268435456 OPENBLAS_NUM_THREADS=1 \
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

test: .venv/.test
	$(PYTEST) -m "not quality"

quality: .venv/.test
	$(PYTEST) -m quality

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# SPEECH may name a folder of clean utterances, in place of Piper's voices. NETWORK may be the
# command of a one-microphone peer, with {in} and {out}.
benchmark: .venv/.benchmark
	@rm -rf out/benchmark/outputs
	@$(BIN)/python benchmarks/scenes.py out/benchmark/scenes $${SPEECH:+"$$SPEECH"}
	@$(BIN)/python benchmarks/quality.py out/benchmark/scenes --keep out/benchmark/outputs \
		default= 'asr=--config asr' 'fast=--config fast' peer $${NETWORK:+"network=$$NETWORK"}
	@echo
	@$(BIN)/python benchmarks/judges.py out/benchmark/scenes out/benchmark/outputs/*
	@echo
	@$(BIN)/python benchmarks/speed.py $${SPEECH:+"$$SPEECH"} $${NETWORK:+--network "$$NETWORK"}

pictures: .venv/.test
	mkdir -p out
	$(BIN)/python benchmarks/picture.py sample_data/sample.wav docs/before-after.png
	$(BIN)/rankdef enhance sample_data/conversation.flac out/conversation.wav --plot docs/overview.png

# docs/network.md has the arguments. The allocator's settings spare a step most of its page faults.
TRAINING = MALLOC_MMAP_THRESHOLD_=4000000000 MALLOC_TRIM_THRESHOLD_=4000000000 \
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m training

corpus scenes: .venv/.train
	$(TRAINING) $@ $(ARGS)

model: .venv/.train
	$(TRAINING) train $(ARGS)

voiceprints: .venv/.train
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m training.voiceprints $(ARGS)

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

.venv/.benchmark: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e ".[benchmark]"
	touch $@

.venv/.train: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e ".[train]"
	touch $@

.venv/.lint: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e ".[lint]"
	touch $@
