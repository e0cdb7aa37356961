# @package _global_
# LoDoPaB-CT: the middle 362×362 pixels of a slice in HU, from 1,000 parallel views at a low dose.
# Values run from 0 to 1, and PSNR is over each truth's own range. views=200 keeps every fifth.
defaults: [clinical, _self_]
units: lodopab
size: 362
beam: parallel
views: 1000
photons: 4096
