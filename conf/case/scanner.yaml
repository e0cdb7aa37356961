# @package _global_
# The clinical case on a scanner with the flaws of a real one.
defaults: [clinical, _self_]
photons: 1.0e+5
max_attenuation: 2.5

# null or 0 turns a flaw off.
spectrum: [[0.3, 1.9], [0.4, 0.8], [0.3, 0.367]]  # beam hardening: [share of the photons, factor on their attenuation]
scatter: 0.03  # the share of the lost light that reaches the detector, spread over a twelfth of it
detector_blur: 0.6  # of the light, before it is counted: a standard deviation in bins
crosstalk: 0.5  # the same after it is counted, which correlates the photon noise
ring_gains: 0.01  # ring artefacts: the standard deviation of a bin's gain; one bin in 40 has four times that besides
wobble: 0.5  # the standard deviation of a view's shift along the detector, in bins

auto:
  views: 60
  noise: 0.0
