defaults:
  - scan: default
  - _self_
  - method: qubo
  - solver: anneal
  - trainer: default

calibrate: true  # or false, or some of [rings, shifts, hardening, scatter]; see docs/calibration.md
materials: null  # discrete tomography: a count, air included, or a list of attenuation values: also writes labels
prior: null  # learned regularisation: builtin, or a file from qct train
extend: true  # truncation correction: allow for an object that is wider than the detector or the image, or leaves a cone
volume: false  # regularise a stack of parallel or fan slices in 3D, as a cone beam is
kernel: null  # line or strip. null: strip, or the one that qct simulate recorded in its scan
backend: auto  # of the projector; see docs/running.md
batch: null  # slices reconstructed together. null or auto: 16, 4 or 1, or a slab's core, as the memory allows
region: null  # the region of interest as [rows,cols], such as [100:300,50:250], in pixels of the image
format: tiff  # or tiff_series, hdf5, nifti, nrrd, zarr or vgi
dtype: float32  # or uint16, for whole numbers over the window
window: null  # [low,high] in attenuation per unit of length; null takes the whole volume's range
seed: 0  # every slice gets the same one
out: null  # null: the unfinished run of this command under outputs/, or a new folder there
overwrite: false
