# The defaults of release 0.1.0, never to be changed. Its unfinished runs and cases do not say
# which of their settings were asked for, so they are compared with these.
case:
  clinical: {size: 128, beam: fan, kernel: strip, backend: matrix, fine_grid: true, photons: null,
    max_attenuation: 4.0, views: null, arc: null, noise: null, bins: null, bin_size: null,
    source_distance: null, detector_distance: null, auto: {views: 30, sample_views: {},
    arc: {fan: 360, parallel: 180}, noise: 0.002, min_distance: 0.0, distance: 2.0,
    ray_spacing: 1.0, min_bins: 1, detector_width: 1.5}}
  paper: {size: 32, beam: fan, kernel: line, backend: matrix, fine_grid: false, photons: null,
    max_attenuation: 4.0, views: null, arc: null, noise: null, bins: null, bin_size: null,
    source_distance: null, detector_distance: null, auto: {views: 18, sample_views: {shepp_logan: 9,
    abdomen: 9}, arc: {fan: 360, parallel: 180}, noise: 0.0, min_distance: 100.0, distance: 1.25,
    ray_spacing: 0.5, min_bins: 100, detector_width: null}}
method:
  cgn: {_target_: qct_torch.baselines.cgn.cgn, name: cgn, iterations: 100}
  fbp: {_target_: qct_torch.baselines.fbp.fbp, name: fbp}
  gaussian: {_target_: qct_torch.baselines.gaussian.gaussian, name: gaussian, points: 4000,
    iterations: 2000, lambda_tv: 0.05, lambda_dssim: 0.25, centre_rate: 0.001, width_rate: 0.015,
    amplitude_rate: 0.005, rate_decay: 0.03, densify_every: 100, max_points: null}
  qubo: {_target_: qct_torch.refinement.adaptive.qubo, name: qubo, smoothness: 1.0, rounds: 800,
    tolerance: 1.0, noise: null, uncertainty: false, materials: null, prior: null, momentum: 0.8,
    guard: true, grow: 1.6, shrink: 0.7, radius: 2.3, patches: true, feedback: 0.2}
  qubo_fixed: {_target_: qct_torch.refinement.paper.qubo_fixed, name: qubo_fixed, rounds: 1,
    bits: 4, x_max: 255.0, start_iterations: 200, mask: true, prior: true, epsilon: 0.3,
    lambda_data: 1.0, lambda_prior: 4.0, balance: true, percentile: 90.0}
  qubo_paper: {_target_: qct_torch.refinement.paper.qubo_paper, name: qubo_paper, rounds: 50,
    bits: 2, x_max: 255.0, r_init: 5.0, r_min: 1.0, shrink: 0.7, start_iterations: 200, mask: true,
    prior: true, epsilon: 0.3, lambda_data: 1.0, lambda_prior: 4.0, balance: true, percentile: 90.0}
  sart: {_target_: qct_torch.baselines.sart.sart, name: sart, iterations: 200, nonnegative: true}
  sart_tv: {_target_: qct_torch.baselines.sart_tv.sart_tv, name: sart_tv, iterations: 10,
    sart_iterations: 20, tv_weight: 0.005, tv_iterations: 50}
  spener: {_target_: qct_torch.baselines.spener.spener, name: spener, epochs: 3000,
    lambda_prior: 2.5, levels: 5, features: 8, hidden_layers: 2, hidden_units: 64,
    base_resolution: 2, growth: 1.95, log2_table_size: 24, first_epochs: 1000, prior_epochs: 250,
    first_rate: 0.005, prior_rate: 0.001, denoiser: nl_means, sigma: 0.01}
  tv_converged: {_target_: qct_torch.baselines.tv_pdhg.tv_pdhg, name: tv_converged,
    iterations: 30000, weight: 0.1, isotropic: false, x_max: null, tolerance: 2.0e-06,
    step_ratio: null}
  tv_pdhg: {_target_: qct_torch.baselines.tv_pdhg.tv_pdhg, name: tv_pdhg, iterations: 150,
    weight: 0.1, isotropic: false, x_max: null, tolerance: 0.0, step_ratio: 1.0}
solver:
  anneal: {_target_: qct_torch.solvers.anneal.Annealer, name: anneal, reads: 32, sweeps: 80,
    hot: 0.8, cold: 0.03, warm_sweeps: 2, warm: 0.05}
  dwave_hybrid: {_target_: qct_torch.solvers.dwave.HybridSolver, name: dwave_hybrid,
    solver_name: null, time_limit: null, max_variables: 12000, passes: 8}
  dwave_qpu: {_target_: qct_torch.solvers.dwave.QpuSolver, name: dwave_qpu, solver_name: null,
    reads: 100, annealing_time: 20.0, chain_strength: 1.414, max_variables: null, passes: 8}
  neal: {_target_: qct_torch.solvers.sampler.neal_solver, name: neal, reads: 5, sweeps: 10000,
    max_variables: null, passes: 8}
  torch: {_target_: qct_torch.solvers.bifurcation.Bifurcation, name: torch, steps: 200,
    warm_steps: 30, depth: 2.0, friction: 5.0}
trainer:
  default: {accelerator: cpu, devices: 1, num_nodes: 1, strategy: auto, precision: 32-true,
    deterministic: null, detect_anomaly: false, max_steps: null, max_time: null, loggers: [csv]}
reconstruct: {geometry: null, beam: null, angles: null, angle_unit: null, arc: null, bin_size: null,
  source_distance: null, detector_distance: null, offset: null, size: null, pixel_size: null,
  slice_spacing: null, length_unit: null, signal: null, order: null, flats: null, darks: null,
  views: null, slices: null, binning: 1, air_offset: null, rings: false, beam_hardening: null,
  ray_weights: null, max_gigabytes: 500, backend: matrix, seed: 0, method: qubo, solver: anneal,
  trainer.precision: 32-true, trainer.max_steps: null, trainer.max_time: null}
train: {scans: 800, phantom_share: 0.5, validation: 0.06, warm_epochs: 6, batch: 4,
  learning_rate: 0.001, width: 32, renewals: 2, seed: 0, case: clinical}
