#!/usr/bin/env python3
"""Measures asof as it is packaged: beside Valkey, beside etcd, and against itself.

It needs Linux, two cores that are otherwise idle, and etcd, valgrind, valkey-server, valkey-cli
and valkey-benchmark on the PATH. docs/performance.md has the method and the figures.
"""

from __future__ import annotations

import argparse
import subprocess
from pathlib import Path

import authors
import beside_etcd
import beside_valkey
import commands
import history
import inspecting
import itself
import members
import operations
import replicated
import staging
from servers import open_lab
from soak import soak

ROOT = Path(__file__).resolve().parent.parent
MODULES = (
    commands,
    members,
    replicated,
    beside_valkey,
    beside_etcd,
    itself,
    history,
    authors,
    staging,
    inspecting,
    operations,
)
USUAL = [part for module in MODULES for part in module.PARTS]
PARTS = {part.__name__: part for part in (*USUAL, soak)}


def build() -> Path:
    targets = ["-p", "asof", "--bin", "asof", "--example", "grpc_load", "--target-dir", "target"]
    subprocess.run(
        ["cargo", "build", "--profile", "dist", "--locked", *targets], cwd=ROOT, check=True
    )
    return ROOT / "target/dist/asof"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", help=f"any of {', '.join(PARTS)}; all but soak by default"
    )
    parser.add_argument("--binary", type=Path, help="measure this build, and make none")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    binary = args.binary.resolve() if args.binary else build()
    for part in [PARTS[name] for name in args.parts] or USUAL:
        print(f"\n{part.__name__}: {part.__doc__}", flush=True)
        with open_lab(binary) as lab:
            part(lab)


if __name__ == "__main__":
    main()
