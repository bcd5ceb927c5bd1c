"""Rebuild the surrogates that `surrogates.load` knows by name."""

import argparse
from pathlib import Path

import romgen

NAMES = ["goodwin", "pendulum", "planar", "population", "shaw-pierre"]
SHIPPED = Path(__file__).parents[1] / "surrogates" / "shipped"

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("-o", dest="folder", type=Path, default=SHIPPED)
    arguments = parser.parse_args()
    for name in arguments.names:
        surrogate = romgen.build(romgen.load_model(name))
        romgen.export(surrogate, arguments.folder / f"{name}.npz")
        print(surrogate)
