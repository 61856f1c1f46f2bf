"""The speed of the kernels on a GPU."""

from experiments.common import stored
from experiments.fe4s4 import gpu_name
from experiments.tables.text import paragraph, rounded, stacked, table

KERNELS = {
    "gradient, single": "Gradient, single precision",
    "gradient": "Gradient, double precision",
    "gradient, spin-rotated": "The same, spin-rotated",
    "EIDOS matrices, single": "EIDOS's matrices, single precision",
    "EIDOS matrices": "EIDOS's matrices, double precision",
}
SYSTEMS = {"cluster_kernels": "[4Fe-4S]", "kernels": "H₂O, cc-pVDZ"}


def kernels():
    checks = stored("device_cuda")["checks"]
    machine, (double, single) = checks["machine"], checks["kernels"]["gemm_gflops"]
    passed = sum(x["status"] == "passed" for x in checks.values())

    def cell(check, kernel):
        (row,) = (x for x in checks[check]["kernels"] if x["kernel"] == kernel)
        return f"{rounded(1e9 / row['pairs_per_second'])} ns ({rounded(row['bare_products'])})"

    rows = [[title, *(cell(x, kernel) for x in SYSTEMS)] for kernel, title in KERNELS.items()]
    return stacked(
        paragraph(
            f"On one {gpu_name(machine['gpu'])} with torch {machine['torch']}, {passed} of its",
            f"{len(checks)} checks pass. Large matrix products reach {rounded(single / 1e3)}",
            f"TFLOP/s in single precision, and {rounded(double / 1e3)} in double.",
        ),
        table(["Time for a pair, with its bare products in brackets", *SYSTEMS.values()], rows),
    )
