defaults:
  - _self_
  - case: clinical
  - model: prior  # or unet, learned_pd, or a module of your own
  - solver: anneal
  - trainer: default

recipe: scan  # scan: the case's; general: scans of every kind; shapes: a prior for materials
prior: null  # builtin, or a file, to start from; it brings its own width and renewals
scans: 800  # to simulate; a folder's images are turned, mirrored and zoomed to make up the number
reuse: null  # simulate new scans after so many epochs, of a folder's next images
phantom_share: 0.5  # with a folder: this share of the training scans are phantoms all the same
validation: 0.06  # the share of the subjects that is kept out of training
split: subject  # or file: each file of one image by itself, and no stacks
epochs: null  # 10 for a model. For the prior 2, in which all of it learns through the layer
batch: 4
learning_rate: 1e-3

# For the prior only.
warm_epochs: 6  # first the network alone learns the target image, which is quick
width: 32  # the network's channels at full resolution
depth: 1  # its residual blocks at each coarser scale; one to start from is deepened to this
renewals: 2  # how often a reconstruction asks the network for a new prior
bfloat16: false  # true: the network computes in it, which is quicker where the processor has it

seed: 0
out: null  # null: the unfinished run of this command under outputs/, or a new folder there
resume: false  # true: also go on from a finished run in out, and take keys left out from it
overwrite: false
