# @package _global_
# Noisy data from a finer grid than the reconstruction's. paper.yaml explains the keys.
size: 128
beam: fan
stack: false
kernel: strip
backend: auto
fine_grid: true
photons: null
max_attenuation: 4.0

views: null
arc: null  # degrees
noise: null
bins: null
bin_size: null
source_distance: null
detector_distance: null
offset: 0.0

detector_rows: null
row_size: null
row_offset: 0.0
tilt: 0.0

spectrum: null
scatter: 0.0
detector_blur: 0.0
crosstalk: 0.0
ring_gains: 0.0
wobble: 0.0

auto:
  views: 30
  sample_views: {}
  arc: {fan: 360, parallel: 180}
  noise: 0.002
  min_distance: 0.0
  distance: 2.0
  ray_spacing: 1.0
  min_bins: 1
  detector_width: 1.5
