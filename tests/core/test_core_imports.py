import subprocess
import sys

SCRIPT = """
import importlib, pkgutil, sys
for name in ("core", "bonus", "features"):
    package = importlib.import_module("voql_torch." + name)
    for module in pkgutil.iter_modules(package.__path__, package.__name__ + "."):
        importlib.import_module(module.name)
print(*sys.modules)
"""


def test_the_mathematics_loads_neither_gymnasium_nor_tensorboard():
    result = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True)
    loaded = set(result.stdout.split())
    assert "voql_torch.core.backward" in loaded
    assert not loaded & {"gymnasium", "tensorboard", "voql_torch.lsvi", "voql_torch.agent"}
