PYTHON ?= python3
BIN := .venv/bin
KERNEL := CMakeLists.txt $(wildcard nmmcp/engine/*/*pp)
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist loadfile
# These start routers, a cluster or a browser, or need the numba search to be compiled.
SLOW := $(addprefix tests/,bgpls/test_bgpls_daemon.py cli/test_cli_capacity.py \
	cli/test_cli_commands.py cli/test_cli_periods.py cli/test_cli_planning.py \
	client/test_both_clients.py cluster daemon/test_backend.py daemon/test_congestion_loop.py \
	daemon/test_durability.py daemon/test_operation.py daemon/test_planned_policies.py \
	daemon/test_replicas.py daemon/test_stop.py daemon/test_store.py daemon/test_studies.py \
	daemon/test_timetable.py forwarding/test_forwarding.py fuzz lab \
	multicast/test_multitree_planner.py pcep/test_pcep.py pcep/test_pcep_congestion.py \
	pcep/test_pcep_rollouts.py pcep/test_pcep_timetable.py planning/test_background_loads.py \
	planning/test_backup_predictions.py planning/test_capacity.py planning/test_chebyshev.py \
	planning/test_failure_loads.py planning/test_igp_model.py planning/test_lower_bound.py \
	planning/test_plan_optima.py planning/test_plans_over_time.py planning/test_sr_front.py \
	planning/test_sr_plans.py planning/test_traced_failures.py \
	prometheus/test_prometheus_daemon.py ted/test_random_writes.py test_bench.py test_manual.py \
	traffic web)

.PHONY: run test test-slow lint docs wheel bench lab lab-systemd cluster

run: .venv/built
	@PATH="$(CURDIR)/$(BIN):$$PATH" sh examples/demo.sh

test: .venv/tools
	$(PYTEST) $(addprefix --ignore=,$(SLOW))

test-slow: .venv/compiled
	$(PYTEST) $(SLOW)

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

docs: .venv/built
	$(BIN)/python docs/generate.py

# The wheel is built from the source package, so that both are checked.
wheel: .venv/wheel
	rm -rf build/wheel dist
	$(BIN)/python -m build --outdir build/wheel
	PATH="$(CURDIR)/$(BIN):$$PATH" auditwheel repair --wheel-dir dist build/wheel/*.whl
	cp build/wheel/*.tar.gz dist/

bench: .venv/tools
	$(BIN)/python -m bench $(ONLY)

lab: .venv/$(if $(CLUSTER),etcd,built)
	@$(BIN)/python -m lab $(if $(IGP),--igp $(IGP)) $(if $(PACKETS),--packets) \
		$(if $(CONGESTION),--congestion) $(if $(CLUSTER),--cluster) $(if $(KEEP),--keep)

cluster: .venv/etcd
	@$(BIN)/python -m lab.cluster

lab-systemd: wheel
	@$(BIN)/python -m lab.systemd

.venv/built: pyproject.toml $(KERNEL) | .venv
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/etcd: pyproject.toml $(KERNEL) | .venv
	$(BIN)/pip install --quiet --editable '.[etcd]'
	@touch $@ .venv/built

.venv/tools: pyproject.toml $(KERNEL) | .venv
	$(BIN)/pip install --quiet --editable '.[test,lint]'
	@touch $@ .venv/built .venv/etcd

.venv/compiled: .venv/tools $(wildcard nmmcp/planning/steering/*.py)
	$(BIN)/python tests/fill_numba_cache.py
	@touch $@

.venv/wheel: pyproject.toml | .venv
	$(BIN)/pip install --quiet --group wheel
	@touch $@

.venv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 15) and "nmmcp needs Python 3.15 or later: make PYTHON=python3.15")'
	$(PYTHON) -m venv $@ || { rm -rf $@; exit 1; }
