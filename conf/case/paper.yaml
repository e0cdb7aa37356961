# @package _global_
# The paper's protocol: a small image, projected without noise by the operator that reconstructs it.
size: 32  # pixels along the longer side, or [rows, cols]; null keeps the image's own size
beam: fan  # or parallel
kernel: line  # or strip
backend: auto  # of the projector; see docs/running.md
fine_grid: false  # true: data come from the full-resolution image and the truth is its block mean
photons: null  # Poisson noise: photons sent along each ray
max_attenuation: 4.0  # with photons: the darkest ray keeps exp(-max_attenuation) of them

# null follows the rules under `auto`. Lengths are in pixels.
views: null
arc: null  # degrees
noise: null  # Gaussian noise: standard deviation as a fraction of the largest measurement
bins: null
bin_size: null
source_distance: null
detector_distance: null

auto:
  views: 18
  sample_views: {shepp_logan: 9, abdomen: 9}
  arc: {fan: 360, parallel: 180}
  noise: 0.0
  min_distance: 100.0
  distance: 1.25  # image widths from the axis
  ray_spacing: 0.5  # at the axis
  min_bins: 100
  detector_width: null  # image widths at the axis; null covers the image's corners
