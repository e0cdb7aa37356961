# @package _global_
# How to read a measured scan. null: as the file says, or automatic. See docs/scans.md.
geometry: null  # a YAML or JSON file of the geometry keys below, which override it
beam: null  # parallel, fan or cone
cone: true  # false reads a file that states a cone beam as a stack of fans
angles: null  # a list, or a text, CSV or .npy file
angle_unit: null  # degrees or radians
arc: null  # degrees; in place of angles: evenly spaced from 0, the end left out
bin_size: null  # at the detector, before binning
source_distance: null  # from the rotation axis
detector_distance: null  # from the rotation axis
offset: null  # the centre of rotation, from the detector's middle, in bins before binning
row_size: null  # of a cone: a detector row's height before binning; null is as bin_size
row_offset: null  # of the orbit's plane from the detector's middle, in rows before binning
tilt: null  # radians; of the axis within the detector's plane, in a cone or a parallel beam
rise: null  # of a helix: how far the source climbs towards higher slices in each turn
lamino_angle: null  # radians; laminography: the axis' lean towards the source
detector: null  # flat, or curved around the source
vectors: null  # a file of 12 numbers a view, as ASTRA's cone_vec; in place of angles, distances and sizes
blur: null  # the detector's Gaussian response, as a standard deviation in bins before binning
transpose: null  # true if the axis lies horizontally in the stored projections
size: null  # the image's side, [rows, cols] or a cone's [slices, rows, cols]; alone, it keeps the field of view
pixel_size: null  # alone, it keeps the field of view
widen: true  # let the image cover all that a half-acquisition scanned
slice_spacing: null
length_unit: null  # m, cm, mm, um or nm

entry: null  # which scan to read from a file that holds several
signal: null  # counts, transmission or line_integrals
order: null  # of 3D data: projections (view, slice, bin) or sinograms (slice, view, bin)
flats: null  # flat fields: a file, a folder, a pattern such as flat_*.tif, or one level for all bins
darks: null  # dark fields, likewise
views: null  # a range such as ::6, or a list of indices
slices: null  # a range such as 10:20, an index, or a list of indices
binning: 1  # neighbouring bins to average, and as many rows of a cone
bad_pixels: true  # leave out pixels, rows and borders that are stuck, dead, unlit or never finite
zingers: true  # leave out stray hits, in projections, flats and darks
blank_frames: true  # leave out frames that were taken without beam, and placeholder flats and darks
drift: true  # follow a beam that changes from view to view, or whose air reads far above 0
air_offset: null  # a line integral to subtract, or true to estimate it, or false
calibrate: false  # true, or some of [rings, shifts, hardening, scatter]: correct ring artefacts, movement, beam hardening and scatter
rings: false  # a stripe filter against ring artefacts: true, or its width in bins
beam_hardening: null  # [c1, c2, ...] replaces y by c1 y + c2 y^2 + ...
ray_weights: null  # statistical weights: weight rays by their intensity; null does so unless they are line integrals
max_gigabytes: 500  # a file that claims more data is refused
