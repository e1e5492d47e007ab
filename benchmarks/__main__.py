"""`python -m benchmarks [NAME ...]`: measure, print, and write JSON."""

import argparse
import importlib
import importlib.metadata
import json
import os
import platform
from pathlib import Path

from benchmarks.harness import DEVICE, device_kind, isolated
from loosjax.errors import InputError

NAMES = ("direct", "likelihood", "blocks", "batch", "cholesky", "nearest", "large")
NAMES += ("scaling", "startup", "refit", "distances", "many", "million")
NAMES += (
    "readers",
    "fuzz",
    "curved",
    "areas",
    "learned",
    "surfaces",
    "type_g",
    "tails",
)
NAMES += ("counts", "families")
WITH_FILE = ("stations", "heaton", "globe", "gaps", "days", "climate", "lopsided")


def machine() -> dict:
    """The hardware and the versions."""
    info, processor = Path("/proc/cpuinfo"), platform.processor()
    if info.exists() and "model name" in (text := info.read_text()):
        processor = text.split("model name")[1].splitlines()[0].strip("\t :")
    packages = ("loosjax", "jax", "numpy", "scipy")
    versions = {name: importlib.metadata.version(name) for name in packages}
    hardware = {"processor": processor, "cores": os.cpu_count()}
    return (
        hardware
        | isolated(device_kind)
        | {"python": platform.python_version()}
        | versions
    )


def main() -> None:
    """Run the named benchmarks, or all."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    parser.add_argument("--output", type=Path, default=Path("benchmarks/results"))
    parser.add_argument("--device", help="such as gpu; the peers stay on the CPU")
    for name in WITH_FILE:
        parser.add_argument(
            f"--{name}", type=Path, metavar="PATH", help="run it on this data"
        )
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"unknown benchmark {unknown.pop()!r}; choose from {NAMES}")
    os.environ[DEVICE] = arguments.device or ""
    try:
        described = machine()
    except InputError as error:
        parser.error(str(error))
    del described["peak_gb"]
    files = {name: [path] for name in WITH_FILE if (path := getattr(arguments, name))}
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name in [*arguments.names, *files] or NAMES:
        module = importlib.import_module(f"benchmarks.{name}")
        found = {"machine": described} | module.run(*files.get(name, []))
        if hasattr(module, "plot"):
            module.plot(found, arguments.output / f"{name}.png")
        (arguments.output / f"{name}.json").write_text(json.dumps(found, indent=2))
        print(name)
        for label, values in found.items():
            shown = (
                f"{k}: {v:.6g}" if isinstance(v, float) else f"{k}: {v}"
                for k, v in values.items()
            )
            print(
                f"  {label}\n    "
                + ("\n    " if label == "ratios" else ", ").join(shown)
            )


if __name__ == "__main__":
    main()
