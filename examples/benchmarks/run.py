"""Time jorim against SciPy, side by side in float64. Run nothing else meanwhile.

Each case gets a process of its own, so that first calls and peaks of memory are its own too. The
cases on measured data need JORIM_DATA to name the folder of data sets: see the manual's examples.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))  # the CT model belongs to the examples

import _blurs
import _first_calls
import _frames
import _local
import _ordinary
import _pairs
import _scaling
import _scans
import _sensors
import _solves
import _sparse
import _streams
import _uses
import jax

MEASURED = (
    _solves.eit,
    _solves.mri,
    _uses.apply,
    _uses.electrodes,
    _ordinary.ordinary,
    _scans.large_ct,
    _scans.full_ct,
    _pairs.pairs,
    *(_sensors.fill, _sensors.check, _sensors.choose),
)
SIMULATED = (
    *(_solves.heat, _solves.experiment1, _solves.rank_update, _solves.tomography),
    *(_uses.track, _uses.sweep, _uses.gradients, _uses.products, _uses.break_even),
    *(_ordinary.repair_ct, _scans.back_projection, _blurs.motion),
    *(_first_calls.first_calls, _pairs.cross_validation, _streams.stream, _streams.draws),
    *(_sensors.monitor_frames, _sensors.recordings),
    *(_sparse.lens, _sparse.lens_memory, _sparse.adaptive_optics),
    *(_local.exact_lens, _local.scattered, _local.dead_voxels),
    *(_pairs.groups, _frames.one_frame),
    *(_scaling.crossover, _scaling.growth, _scaling.large_image, _scaling.volume),
)
CASES = {case.__name__: case for case in MEASURED + SIMULATED}


def main():
    sys.stdout.reconfigure(errors="backslashreplace")  # not every code page has Greek letters
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; all by default")
    parser.add_argument("--small", action="store_true", help="only check that the cases run")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - CASES.keys():
        parser.error(f"no such case: {', '.join(unknown)}")
    if len(arguments.cases) != 1:
        for name in arguments.cases or CASES:
            subprocess.run(
                [sys.executable, __file__, name, *["--small"] * arguments.small], check=True
            )
        return

    jax.config.update("jax_enable_x64", True)
    case = CASES[arguments.cases[0]]
    if case is _uses.sweep:
        jax.config.update("jax_num_cpu_devices", os.cpu_count())
    print(case.__doc__)
    if case in SIMULATED:
        case(arguments.small)
    elif os.environ.get("JORIM_DATA"):
        case(Path(os.environ["JORIM_DATA"]))
    else:
        print("  skipped: JORIM_DATA is unset")


if __name__ == "__main__":
    main()
