# @package _global_
# The paper's protocol: a small image, projected without noise by the operator that reconstructs it.
size: 32  # along a slice's longer side, [rows, cols] or [slices, rows, cols]; null keeps the size
beam: fan  # parallel or cone. For a volume the fan becomes a cone, unless stack is true
stack: false  # true: the fan scans a volume slice by slice. Writing beam=fan sets it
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
offset: 0.0  # of the axis from the detector's middle, in bins

# For a cone only.
detector_rows: null  # null covers the volume
row_size: null  # null: as bin_size
row_offset: 0.0  # of the orbit's plane from the detector's middle, in rows
tilt: 0.0  # of the axis within the detector's plane, in radians

# A real scanner's flaws, which scanner.yaml explains.
spectrum: null
scatter: 0.0
detector_blur: 0.0
crosstalk: 0.0
ring_gains: 0.0
wobble: 0.0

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
