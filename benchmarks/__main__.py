"""python -m benchmarks [NAME ...] runs these benchmarks, or all, on JAX's default device."""

import importlib
import os
import platform
import sys
import warnings

BENCHMARKS = {
    "speed": "speed.main",
    "small": "speed.small",
    "gradients": "gradients.main",
    "sweeps": "sweeps.main",
    "kernel": "kernel.main",
    "scaling": "scaling.main",
    "large": "scaling.large",
    "startup": "scaling.startup",
    "paper": "paper.main",
    "accuracy": "accuracy.main",
}

if set(sys.argv[1:]) - set(BENCHMARKS):
    sys.exit(f"{__doc__}\nNames: {' '.join(BENCHMARKS)}")
os.environ.setdefault("TQDM_DISABLE", "1")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # some benchmarks start processes of their own
warnings.simplefilter("ignore")
device = importlib.import_module("jax").devices()[0]
print(f"{device.device_kind}, {os.cpu_count()} cores, {platform.machine()}\n")
for name in sys.argv[1:] or BENCHMARKS:
    print(f"## {name}\n", flush=True)
    module, function = BENCHMARKS[name].split(".")
    getattr(importlib.import_module(f"benchmarks.{module}"), function)()
