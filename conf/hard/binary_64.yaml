# 4,096 variables.
run: {format_version: 1, command: solvers, input: binary}
size: 64
views: 6
arc: 180
beam: parallel
kernel: strip
bins: 96
bin_size: 1
# One bit a pixel. So large an epsilon weighs all edges alike, which is Ising's model.
method: {name: qubo_fixed, bits: 1, mask: false, epsilon: 10000, lambda_prior: 0.5}
seed: 0
