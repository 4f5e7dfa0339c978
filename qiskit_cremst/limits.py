"""Size limits. Past each one, a call is refused before it allocates or submits anything."""

# IBM's largest chip has 1,121 qubits. Tables over pairs of qubits grow with the square.
MAX_QUBITS = 2_000
MAX_QUBIT_INDEX = 100_000
# A cluster's POVM has 8^n real parameters, and its assignment matrix 4^n.
MAX_CLUSTER_SIZE = 5
MAX_CLASSICAL_CLUSTER_SIZE = 8
# A state has 4^n parameters. A Markov chain mixes among far fewer than a fit can take.
MAX_LIKELIHOOD_QUBITS = 10
MAX_BAYES_QUBITS = 4
# A dense distribution has 2^n entries.
MAX_DISTRIBUTION_QUBITS = 20
# From a plan's data, each of its 2^n Z strings is a term of its own.
MAX_PLANNED_DISTRIBUTION_QUBITS = 10
# A corrected distribution is held shot by shot, at about 60 bytes a shot and 6 for each bit.
MAX_RESTORED_SHOTS = 20_000_000
MAX_RESTORED_BITS = 2 * 10**9
# The bits of one shot, mid-circuit ones included. A correction looks at all their pairs.
MAX_CLBITS = 4_000
# Each circuit takes some kilobytes as a Qiskit object.
MAX_CIRCUITS = 200_000
# A primitive's circuits are built job by job. This is five bases at the most parameter sets.
MAX_SWEEP_CIRCUITS = 1_000_000
# The parameter sets of one call to a primitive. At 100 shots each, they fill IBM's largest job.
MAX_PARAMETER_SETS = 100_000
# Each takes about a kilobyte. All nine correlators of 660 qubits, or ZZ of 2,000, come to this.
MAX_OBSERVABLES = 2_000_000
# The values of one call to the estimator: 200 observables at the most parameter sets.
MAX_VALUES = 20_000_000
# Counts that are given or planned. Sums up to here are exact in floating point.
MAX_SHOTS = 10**15
# The shots that one call runs, each of which is held in memory: 70 hours of a Heron device.
MAX_RUN_SHOTS = 10**9
# A file is read whole, and text takes several times its size once it is parsed.
MAX_FILE_BYTES = 4 * 2**30
MAX_COUNTS_FILE_BYTES = 2**30
# What the compressed bits of a saved result may unpack to: two full IBM jobs on 200 qubits.
MAX_RESULT_SHOTS = 20_000_000
MAX_RESULT_BYTES = 2**29
