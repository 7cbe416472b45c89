#!/opt/edgetrack/venv/bin/python
"""The image's `edgetrack` command: it points numba at the kernels that were compiled ahead.

numba normally compiles for one processor model, and reads only a cache that it may also write to.
So the image's kernels are for whole families of processors, and are copied into the volume.
"""

import os
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

# Holds a cache for each family, named FAMILY.BUILD.
COMPILED = Path("/opt/edgetrack/kernels")
# As /proc/cpuinfo names them. Every processor that has these has the lower levels' too.
X86_64_V3 = {"avx", "avx2", "bmi1", "bmi2", "f16c", "fma", "abm", "movbe", "xsave"}


def families(cpuinfo: Path = Path("/proc/cpuinfo")) -> list[str]:
    """LLVM's names for the families whose code this processor runs, the fastest first."""
    has_v3 = os.uname().machine == "x86_64" and set(cpuinfo.read_text().split()) >= X86_64_V3
    return ["x86-64-v3", "generic"] if has_v3 else ["generic"]


def numba_variables(compiled: Path, usable: list[str], copies: Path) -> dict[str, str]:
    """Copy the best usable cache, unless it is there already, and drop those of other builds."""
    best = next(cache for family in usable for cache in compiled.glob(f"{family}.*"))
    copy = copies / best.name
    if not copy.is_dir():
        shutil.rmtree(copies, ignore_errors=True)
        copies.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=copies) as scratch:
            shutil.copytree(best, Path(scratch, "draft")).rename(copy)
    return {"NUMBA_CPU_NAME": best.stem, "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(copy)}


def main() -> None:
    copies = Path.home() / ".cache/kernels"
    try:
        os.environ.update(numba_variables(COMPILED, families(), copies))
    except OSError as error:
        print(
            f"{copies} cannot be written ({error.strerror or 'the copy failed'}). The volume needs "
            f"room, and must belong to user {os.getuid()}.",
            file=sys.stderr,
        )
        sys.exit(2)
    program = Path(sys.executable).with_name("edgetrack")
    os.execv(program, [str(program), *sys.argv[1:]])


if __name__ == "__main__":
    main()
