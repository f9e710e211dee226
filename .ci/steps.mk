# The order of the steps of `run`. Only `environment` and `tools` may change .venv.
# The tests come last: they alone can use both cores to the end.
CHECKS := lint sanitizers manual examples benchmarks tests
STEPS := environment tools installs $(CHECKS)

.PHONY: all $(STEPS)
all: $(STEPS)
tools installs: environment
$(CHECKS): tools

# The makes and ninjas within a step are not to share the two slots of this one.
$(STEPS):
	env -u MAKEFLAGS -u MFLAGS -u MAKELEVEL bash .ci/run --logged $@
