# Our default. It reads the grey range, the noise and the regularisation parameter from the data.
_target_: qct_torch.methods.qubo.qubo
name: qubo
smoothness: 1.0  # scales the regularisation
rounds: 800  # the most iterations; it stops when it has converged
tolerance: 1.0  # scales the change at which it stops; 0 runs every iteration
noise: null  # the standard deviation of a ray of mean weight, in place of the noise model; 0 for exact data
uncertainty: false  # also map each pixel's error, and with materials each label's probability
materials: null  # a count, air included, or a list of attenuation values; see docs/methods.md
prior: null  # a network as the regulariser: builtin, or a file from qct train; see docs/learned-prior.md

# The parts of the method, for ablations.
bits: 2  # for each pixel, from 1 to 8
momentum: 0.8
guard: true  # drop an iteration that raises the objective
grow: 1.6  # factors on a pixel's step
shrink: 0.7
radius: 2.3  # of the regulariser's neighbourhood, in pixels
patches: true  # weigh neighbours by how alike their patches are
plenty: 0.25  # views for each pixel of the side, from which fewer iterations are taken; null: never
cross_validate: true  # let withheld views check the regularisation and the learned prior
feedback: 0.2  # the share of the residual added back to clean data each iteration; not with an unmatched backprojector
