# @package _global_
# Noisy data from a finer grid than the reconstruction's. The other cases change some of its keys.
size: 128  # along a slice's longer side, [rows, cols] or [slices, rows, cols]; null keeps the size
beam: fan  # parallel or cone. For a volume the fan becomes a cone, unless stack is true
stack: false  # true: the fan scans a volume slice by slice. Writing beam=fan sets it
kernel: strip  # or line
backend: auto  # of the projector; see docs/running.md
fine_grid: true  # data come from the full-resolution image, and the truth is its block mean
photons: null  # Poisson noise: photons sent along each ray
max_attenuation: 4.0  # with photons: the darkest ray keeps exp(-max_attenuation) of them
units: grey  # stretched to 0..255. physical: as stored, with HU as attenuation per millimetre
pixel_size: null  # with physical units: in millimetres, after resizing; null follows a DICOM file, or 1
data_range: null  # the peak of PSNR and SSIM; null: 255 for grey levels, and else each truth's range

# null follows the rules under `auto`. Lengths are in pixels.
views: null
arc: null  # degrees
noise: null  # Gaussian noise: standard deviation as a fraction of the largest measurement
bins: null
bin_size: null
source_distance: null
detector_distance: null
offset: 0.0  # the centre of rotation, from the detector's middle, in bins

# For a cone only.
detector_rows: null  # null covers the volume
row_size: null  # null: as bin_size
row_offset: 0.0  # of the orbit's plane from the detector's middle, in rows
tilt: 0.0  # of the axis within the detector's plane, in radians

# Other orbits. A fan or a parallel slice can have only the curved detector.
rise: 0.0  # of a helix in each turn. Unless they are given, the arc and the rows follow from it
lamino_angle: 0.0  # laminography: the axis' lean towards the source, in radians
detector: flat  # or curved around the source

blur: 0.0  # the detector's response that the reconstruction allows for, in bins

# A real scanner's flaws, which scanner.yaml explains.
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
  distance: 2.0  # image widths from the axis
  ray_spacing: 1.0  # at the axis
  min_bins: 1
  detector_width: 1.5  # image widths at the axis; null covers the image's corners
