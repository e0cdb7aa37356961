# D-Wave's hybrid solver, which is paid for by the second. See docs/solvers.md.
_target_: qct_torch.solvers.dwave.HybridSolver
name: dwave_hybrid
solver_name: null  # null: the one in Ocean's configuration, or else the newest
time_limit: null  # seconds a call. null: the least that the solver takes for the problem's size
max_variables: 12000  # a larger round is solved in blocks of pixels; the solver's limits hold too
passes: 8  # over all blocks in a round; method=qubo needs and takes only one
encoding: binary  # or unary, one_hot or domain_wall

# The cap for one command. Answers replayed from the journal do not count.
max_submissions: 100
max_seconds: 600.0  # of solver time
journal: null  # a folder for the answers. null: qct-torch/dwave in your cache folder

# The token comes from Ocean's own configuration, or from DWAVE_API_TOKEN.
profile: null
config_file: null
retries: 4  # of one call, after passing faults
backoff: 2.0  # seconds before the first retry; doubles each time
timeout: 600.0  # seconds to wait for one answer, beyond time_limit
