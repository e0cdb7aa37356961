# 1,024 variables from a narrow arc.
run: {format_version: 1, command: solvers, input: binary}
size: 32
views: 16
arc: 60
beam: parallel
kernel: strip
bins: 48
bin_size: 1
# One bit a pixel. So large an epsilon weighs all edges alike, which is Ising's model.
method: {name: qubo_fixed, bits: 1, mask: false, epsilon: 10000, lambda_prior: 0.5}
seed: 0
