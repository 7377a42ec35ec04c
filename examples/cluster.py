"""One problem spread over several machines, and many problems shared among them.

Start it once on each machine. Under Slurm or Open MPI, JAX finds the others by itself:

    srun python examples/cluster.py --distributed

Elsewhere, name the first machine, and give each process its number:

    python examples/cluster.py --coordinator first-machine:8476 --processes 2 --process 0

With neither, it uses the devices of this machine.
"""

import _common
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jorim


def entries(rows, columns, n, width):
    """A piece of a Gaussian blur matrix. In practice, read it from this machine's own disk."""
    lags = (np.arange(n)[rows, None] - np.arange(n)[None, columns]) / (width * n)
    return np.exp(-(lags**2)) / (width * n * np.pi**0.5)


def distributed(n, width, mesh, spec):
    """The matrix, of which each process makes only the pieces that its own devices hold."""
    sharding = NamedSharding(mesh, spec)
    return jax.make_array_from_callback((n, n), sharding, lambda at: entries(*at, n, width))


def main(argv=None):
    parser = _common.command_line(__doc__)
    parser.add_argument("--distributed", action="store_true", help="let JAX find the cluster")
    parser.add_argument("--coordinator", help="host:port of process 0")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--process", type=int)
    arguments = parser.parse_args(argv)
    _common.use_double_precision()
    if arguments.distributed or arguments.coordinator:
        address = arguments.coordinator
        jax.distributed.initialize(
            address, arguments.processes, arguments.process, coordinator_bind_address=address
        )
    mesh, n = Mesh(np.array(jax.devices()), "devices"), 256 if arguments.small else 4096
    print(f"process {jax.process_index()} of {jax.process_count()}, {mesh.size} devices in all")

    A = distributed(n, 0.05, mesh, PartitionSpec("devices", None))  # by rows
    P = distributed(n, 0.02, mesh, PartitionSpec(None, "devices"))  # by columns
    solution = jorim.solve(jorim.Problem(A, 0.01, P=P), 8)
    print(f"one problem: converged {solution.converged}, total gain {solution.gains.sum():.8f}")
    history = np.asarray(solution.history)  # every process must take part in a computation
    if jax.process_index() == 0:
        _common.save(jorim.plot.risk({"update": history}), arguments.output, "cluster")

    def build(kappa):
        return jorim.Problem(jorim.testproblems.heat(32, kappa)[0], 0.02)

    solutions = jorim.sweep(build, np.linspace(1, 2, 8), 4, mesh=mesh)
    print(f"many problems: mean f {solutions.f.mean():.8f}")


if __name__ == "__main__":
    main()
