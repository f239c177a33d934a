"""Print what the compiler makes of the CUDA kernels, as a Markdown table. Needs no GPU.

Run `python -m benchmarks.cuda_report` in a checkout, with the `nvrtc` extra installed and
nvdisasm (from the CUDA toolkit, or the package nvidia-cuda-nvdisasm) on the PATH.
"""

import itertools
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from sharpel_gpu.kernels.tangent.cuda import THREADS
from tests.kernels.cuda.cases import PROGRAMS, TANGENTS
from tests.kernels.cuda.compiler import Usage, compile_for

REGISTERS_PER_SM = 65_536
#: Resident threads, and KiB of shared memory, of one multiprocessor. nvdisasm 13 reads no older.
SM_LIMITS = {
    75: (1024, 64),
    80: (2048, 164),
    86: (1536, 100),
    89: (1536, 100),
    90: (2048, 228),
    120: (1536, 100),
}


def occupancy(usage: Usage, architecture: int) -> float:
    """Return the share of a multiprocessor's threads that can be resident."""
    threads, shared_kib = SM_LIMITS[architecture]
    # Registers are handed out by eights, and the driver keeps up to 1 KiB of each block's memory.
    registers = -(-usage.registers // 8) * 8
    blocks = min(
        threads // THREADS,
        REGISTERS_PER_SM // (registers * THREADS),
        shared_kib * 1024 // (usage.shared_bytes + 1024),
    )
    return blocks * THREADS / threads


def disassemble(cubin: bytes) -> str:
    """Return the machine code of a cubin as text."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "tangents.cubin")
        path.write_bytes(cubin)
        return subprocess.check_output(["nvdisasm", "--print-code", path], text=True)


def instructions_per_element(listing: str, symbol: str) -> float:
    """Measure the shortest loop that holds FMAs, of which each element takes two.

    NOPs are left out: on sm_120 they pad the wait for the float64 unit.
    """
    code = listing.split(f"\n.text.{symbol}:")[1].split(".section")[0]
    loops = []
    for label in re.finditer(r"^(\.L\w+):", code, re.MULTILINE):
        back_edge = re.search(rf"BRA.*\({re.escape(label[1])}\)", code[label.end() :])
        if back_edge:
            body = code[label.end() : label.end() + back_edge.end()]
            if elements := len(re.findall(r"\b[FD]FMA\b", body)) // 2:
                loops.append((len(re.findall(r"/\*[0-9a-f]{4,}\*/\s+(?!NOP)\S", body)), elements))
    instructions, elements = min(loops)
    return instructions / elements


def main() -> None:
    """Compile for each architecture, and print a row for each kernel."""
    if not shutil.which("nvdisasm"):
        sys.exit("nvdisasm is not on the PATH. It comes with CUDA, or in nvidia-cuda-nvdisasm.")
    table: dict[str, list[str]] = {}
    programs = [each for each in PROGRAMS.values() if not each.written]
    for architecture, program in itertools.product(SM_LIMITS, programs):
        cubin, usages = compile_for(architecture, program)
        listing = disassemble(cubin) if program is TANGENTS else None
        for name, usage in usages.items():
            # The blocks of the other kernels are sized at launch, and have no single inner loop.
            shared = f"{usage.shared_bytes / 1024:g} KiB" if listing else "set at launch"
            cell = str(usage.registers)
            if listing:
                cell += f" / {occupancy(usage, architecture):.0%}"
                cell += f" / {instructions_per_element(listing, usage.symbol):.2f}"
            table.setdefault(name, [f"`{name}`", shared]).append(cell)
    header = ["Kernel", "Shared memory", *(f"sm_{each}" for each in SM_LIMITS)]
    print("Registers / occupancy / inner-loop instructions per element\n")
    for row in [header, ["---"] * len(header), *table.values()]:
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    main()
