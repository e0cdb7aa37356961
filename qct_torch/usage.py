"""The commands of `qct`, with their help texts."""

from typing import NamedTuple


class Command(NamedTuple):
    """A command NAME has its config in conf/NAME.yaml and `run(job)` in commands/NAME.py."""

    summary: str
    file_label: str  # empty if the command takes no file
    default_file: str  # empty if the file must be given
    details: str


COMMANDS = {
    "simulate": Command(
        summary="project a known image, reconstruct it and score the result",
        file_label="IMAGE",
        default_file="shepp_logan",
        details="""\
IMAGE is a DICOM, PNG, TIFF or .npy file, a folder with a DICOM series, or a
built-in sample: shepp_logan (the default), abdomen, spine, head, binary, ternary or
phantom3d. A volume gets a cone beam.

common keys (--cfg job shows all, with their values):
  case=paper|clinical   small exact data, or noisy data from a finer grid
  case=scanner|lodopab  a real scanner's flaws, or that benchmark's low dose
  units=physical        attenuation per millimetre, in place of 0 to 255
  size=64               pixels along the longer side
  views=18 arc=120      number of views, and the degrees they span
  beam=fan|parallel|cone  the first two scan a volume slice by slice
  volume=true           regularise such slices in 3D
  noise=0.002           Gaussian noise, as a fraction of the largest measurement
  photons=1e5           or Poisson noise, by photons per ray
  method=qubo_paper     its options follow a dot: method.rounds=20
  method.uncertainty=true  also map each pixel's uncertainty
  prior=builtin         the learned prior that ships, or a file from qct train
  beside=fbp            show another method in the figure
  solver=anneal|relax|neal
  solver=dwave_hybrid   or dwave_qpu: paid calls, up to solver.max_seconds
  seed=0
  out=DIR               by default a new folder under outputs/
  overwrite=true        replace an earlier result in DIR

examples:
  qct simulate head
  qct simulate phantom3d beside=fbp
  qct simulate "my slice.dcm" size=64 views=24 photons=1e5
  qct simulate spine -m views=9,18 seed=0,1""",
    ),
    "reconstruct": Command(
        summary="reconstruct a measured scan: one slice or a volume",
        file_label="SCAN",
        default_file="",
        details="""\
SCAN is a Nikon, SkyScan or Waygate folder, a Zeiss .txrm, a HelTomo .mat, a Data
Exchange or NXtomo HDF5 file, an MRC, MetaImage or DICOM file, a TIFF stack, a folder
of TIFF, PNG, BMP or JPEG frames, or a .npy, .npz or .tif sinogram.
Finished slices are kept: after an interruption, the same command goes on from there.
Several scans run in turn, each into a folder of its own.

common keys (--cfg job shows all, with their values):
  angles=FILE geometry=FILE  what the scan's own file does not say
  beam=cone                  or fan or parallel, if the scan does not say
  transpose=true             the axis lies horizontally in the projections
  flats=PATH darks=PATH      flat fields and dark fields
  slices=100:200 views=::6   part of the scan, as in Python
  size=512 binning=2         pixels a side; detector bins joined into one
  offset=-2.5                the centre of rotation, in bins from the middle
  volume=true                regularise parallel or fan slices in 3D
  materials=2                discrete tomography; also writes labels.tif
  method=fbp                 its options follow a dot: method.smoothness=2
  method.uncertainty=true    also map each pixel's uncertainty
  prior=builtin              the learned prior that ships, or a file from qct train
  region=[100:300,50:250]    a region of interest: rows and columns of the image
  calibrate=false            leave ring artefacts, movement, beam hardening and scatter
  format=tiff                or tiff_series, hdf5, nifti, nrrd, zarr or vgi
  dtype=uint16 window=[0,1]  16 bits over that range; by default the volume's own
  batch=4                    slices a batch or slab; by default as many as fit
  backend=auto|native|matrix the projector; auto stores no matrix but a tiny one
  trainer.devices=2          share the slices among processes
  out=DIR                    by default a folder under outputs/
  overwrite=true             replace what DIR holds, and start afresh

examples:
  qct reconstruct tooth.h5
  qct reconstruct "disc 7.mat" materials=2
  qct reconstruct day1.h5 day2.h5 format=tiff_series dtype=uint16 out=volumes
  qct reconstruct tooth.h5 slices=0 -m method.smoothness=0.5,1,2""",
    ),
    "inspect": Command(
        summary="show how a scan would be read, and what its reconstruction would take",
        file_label="SCAN",
        default_file="",
        details="""\
It takes the scans and the keys of qct reconstruct, and reconstructs nothing in full.
It prints what was read, assumed and found, with a forecast of time, memory and disk.
figure.png shows a projection, a sinogram, the bad pixels, and a quick slice at five
centres of rotation.

examples:
  qct inspect tooth.h5
  qct inspect projections/ beam=parallel arc=180 binning=2 out=look""",
    ),
    "compare": Command(
        summary="run several methods on an image, a folder of images or a measured scan",
        file_label="IMAGE",
        default_file="shepp_logan",
        details="""\
IMAGE and the keys of the scan are those of qct simulate. A folder of images gives
means with intervals, and resumes. A measured scan takes the keys of qct reconstruct,
and each method is scored on the views that views= leaves out.

common keys (--cfg job shows all, with their values):
  methods=[fbp,qubo]         by default every method that does not train
  methods=all                with dip, gaussian and spener, which take minutes
  truth=FILE                 score given sinograms against these images
  tune=true                  give each baseline its best setting for each case
  options.sart.iterations=50 an option of one method
  prior=builtin              add qubo with a learned prior, or with that of a file
  options.unet.checkpoint=FILE  for methods=[unet] or [learned_pd], from qct train
  converged_tv=false         do not add tv_converged beside tv_pdhg
  solver=anneal seed=0
  out=DIR overwrite=true

examples:
  qct compare head
  qct compare "my slices" case=clinical tune=true trainer.devices=2
  qct compare tooth.h5 slices=0 binning=2 views=30 tune=true
  qct compare spine views=12 arc=120 'methods=[sart,tv_pdhg,qubo]'
  qct compare 'methods=[qubo_paper,{name:qubo_paper,mask:false}]'""",
    ),
    "solvers": Command(
        summary="give several solvers the same QUBOs, and write those as files",
        file_label="IMAGE",
        default_file="shepp_logan",
        details="""\
IMAGE and the keys of the scan are those of qct simulate. IMAGE may also be a named
case, in which the solver matters: binary_12, binary_32, binary_64, arc_12 or arc_32.

common keys (--cfg job shows all, with their values):
  solvers=[anneal,neal]      the controls, such as greedy, are always added
  options.neal.sweeps=200    an option of one solver
  method=qubo_paper          whose iterations (rounds) they get
  encodings=all              each sampler in binary, unary, one-hot and domain-wall code
  instances=[1,10,last]      which iterations
  repeats=5                  calls on each; a paid solver gets one
  whole_runs=false           leave out the run that each solver drives
  seed=0 out=DIR overwrite=true

examples:
  qct solvers binary_32
  qct solvers binary_12 -m 'seed=range(10)'
  qct solvers spine size=16 method=qubo_paper 'solvers=[anneal,{name:neal,sweeps:200}]'""",
    ),
    "train": Command(
        summary="train the prior of method=qubo, or a network that reconstructs by itself",
        file_label="FOLDER",
        default_file="phantoms",
        details="""\
FOLDER holds DICOM series, TIFF stacks, or PNG, TIFF or .npy images. Without it,
random phantoms are used.

common keys (--cfg job shows all, with their values):
  model=prior|unet|learned_pd    or a module of your own; its options follow a dot
  size=128 views=30 noise=0.002  the scan to train for, as in qct simulate
  recipe=general                 or scans of every kind
  prior=builtin                  start from these weights
  scans=800                      how many to simulate
  phantom_share=0.5              with FOLDER: the share of phantoms among them
  warm_epochs=6 epochs=2         of the network alone, then through the layer
  out=DIR                        by default a new folder under outputs/
  resume=true                    go on from the last finished epoch in DIR

examples:
  qct train out=prior
  qct train "my slices" model=unet case=lodopab trainer.devices=2 out=unet
  qct train "my slices" prior=builtin scans=200 warm_epochs=0 epochs=2 out=ours
  qct simulate head case=clinical prior=prior/prior.pt""",
    ),
    "reproduce": Command(
        summary="run the paper's experiments and report on its claims",
        file_label="",
        default_file="",
        details="""\
Finished cases are kept: after an interruption, the same command goes on from there.

common keys (--cfg job shows all, with their values):
  experiments=all            or one or a list of: sparse_view, timing,
                             limited_angle, encoding, ablation, r_init, large
  baselines=[fbp,sart]       by default all; gaussian and spener take most of the time
  options.spener.KEY=VALUE   an option of one method
  seeds=10                   runs of the paper's method on each sparse-view case
  timing.calls=1             calls of neal on each case
  solver=dwave_hybrid        also fill the D-Wave rows, with paid calls
  out=DIR overwrite=true

examples:
  qct reproduce
  qct reproduce 'experiments=[ablation,r_init]'
  qct reproduce experiments=sparse_view 'baselines=[fbp,tv_pdhg,tv_converged]'""",
    ),
}
