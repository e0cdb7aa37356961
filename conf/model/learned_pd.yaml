# The learned primal-dual. The first four options are the paper's.
_target_: qct_torch.baselines.learned_pd.LearnedPrimalDual
name: learned_pd
iterations: 10
primal: 5  # channels that are kept from one iteration to the next
dual: 5
width: 32
filtered: true  # start from FBP, and backproject by FBP; false starts from 0 with the plain adjoint
