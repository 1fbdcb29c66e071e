# Short forms of `python3 tasks.py NAME`.
PYTHON ?= python3
TASKS := demo test test-system lint docs reference

.PHONY: $(TASKS)
$(TASKS):
	$(PYTHON) tasks.py $@
