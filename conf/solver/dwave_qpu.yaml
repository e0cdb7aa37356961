# One of D-Wave's quantum annealers, which is paid for by its access time. See docs/solvers.md.
_target_: qct_torch.solvers.dwave.QpuSolver
name: dwave_qpu
solver_name: null  # null: the one in Ocean's configuration, or else the one with most qubits
reads: 100
annealing_time: 20.0  # microseconds a read
chain_strength: 1.414  # the factor in Ocean's uniform torque compensation
max_variables: null  # a larger round is solved in blocks of pixels. null: the chip's largest clique
passes: 8  # over all blocks in a round; method=qubo needs and takes only one
encoding: binary  # or unary, one_hot or domain_wall

# The cap for one command. Answers replayed from the journal do not count.
max_submissions: 1000
max_seconds: 60.0  # of QPU access time
journal: null  # a folder for the answers. null: qct-torch/dwave in your cache folder

# The token comes from Ocean's own configuration, or from DWAVE_API_TOKEN.
profile: null
config_file: null
retries: 4  # of one call, after passing faults
backoff: 2.0  # seconds before the first retry; doubles each time
timeout: 600.0  # seconds to wait for one answer
