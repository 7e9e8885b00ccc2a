"""The process behind `harness.on_ranks`."""

import importlib
import json
import sys

from fvi.linalg import Comm

module, name, arguments = json.loads(sys.argv[1])
result = getattr(importlib.import_module(module), name)(*arguments)
if Comm.world().rank == 0:
    print(json.dumps(result))
