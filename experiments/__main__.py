"""Run every study."""

import importlib
import pkgutil

import experiments
from experiments.common.study import parser, record

if __name__ == "__main__":
    arguments = parser(__doc__).parse_args()
    for module in pkgutil.iter_modules(experiments.__path__):
        if not module.ispkg and module.name != "__main__":
            record(importlib.import_module(f"experiments.{module.name}").run, **vars(arguments))
