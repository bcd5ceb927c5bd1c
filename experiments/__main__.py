"""Run every study."""

import importlib
import pkgutil

import experiments
from experiments.common.study import parser, record

if __name__ == "__main__":
    arguments = parser(__doc__).parse_args()
    for module in pkgutil.iter_modules(experiments.__path__):
        if module.ispkg or module.name == "__main__":
            continue
        study = importlib.import_module(f"experiments.{module.name}")
        record(study.run, **vars(arguments))
