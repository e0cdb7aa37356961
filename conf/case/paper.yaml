# @package _global_
# The paper's protocol: a small image, projected without noise by the operator that reconstructs it.
defaults: [clinical, _self_]  # which explains the keys
size: 32
kernel: line
fine_grid: false

auto:
  views: 18
  sample_views: {shepp_logan: 9, abdomen: 9}
  noise: 0.0
  min_distance: 100.0
  distance: 1.25
  ray_spacing: 0.5
  min_bins: 100
  detector_width: null
