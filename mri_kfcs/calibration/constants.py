"""Every constant of calibration, with its unit and what it trades.

σ is the noise's standard deviation. None of the constants depends on the data's scale.
"""

# WHAT IS WAITED FOR
# Unbroken central lines with which a frame calibrates itself, so that nothing looks ahead.
SELF_CALIBRATING_LINES = 24
# The same for lines that are flagged as ACS lines.
FLAGGED_ACS_LINES = 8

# COILS AND NOISE
# Virtual coils that more are compressed to: speed against the signal that is given up.
AUTOMATIC_COILS = 12
# Share of the strongest noise power under which a channel is dead, and is left out.
DEAD_CHANNEL = 1e-6
# Samples in the vectors whose covariance gives σ: room for noise alone against samples needed.
NOISE_DIMENSION = 24
# The most such vectors: time against accuracy.
NOISE_VECTORS = 2000
# The quantile of the eigenvalues that is read: free of signal, but not the fickle last.
NOISE_QUANTILE = 0.05
# First frames over which σ is the median.
NOISE_FRAMES = 3
# Share of the image's root-mean-square value that σ is at least: no model of a scan is more exact.
LEAST_NOISE = 1e-3

# SPIKES
# A sample is a spike if it is so many times the median of so many samples about it on its readout,
SPIKE = 8.0
SPIKE_NEIGHBOURS = 15
# and lies more than so many samples from k = 0.
ECHO_WIDTH = 4

# THE CENTRE OF K-SPACE THAT NLINV USES
# Lines, and columns of the image: time against detail in the maps.
CENTRE_LINES = 72
CENTRE_COLUMNS = 32
# Samples by which the model's k-space is larger, since the maps spread signal into the part used.
CENTRE_MARGIN = 12
# Groups that frames are averaged in, at most; half as many if their lines are not whole.
GROUPS = 8
# Samples a side of the part of non-Cartesian k-space that is gridded first. With the margin it
# makes 64, which the kernels take fastest.
GRIDDED_SIDE = 52
# Iterations of that least-squares gridding, and its Tikhonov weight as a share of full sampling.
GRIDDING_ITERATIONS = 15
GRIDDING_DAMPING = 1e-3

# NLINV
# Functions of the DCT basis for each cycle of a map's detail.
DCT_PER_CYCLE = 4.1
# Image sizes that they span, so that a map can be steep at its edges.
DCT_SPAN = 1.2
# Cycles per FOV from which a map's detail is damped: near coils against sparse sampling.
MAP_DETAIL = 3.4
# The same for one group, where no motion between lines can pass for detail.
STILL_MAP_DETAIL = 6.0
# Prior standard deviation of a group's own image, in that of the image that all share,
GROUP_SPREAD = 0.1
# and the share of it that is left where the groups have not differed so far.
STILL_SPREAD = 0.1
# FOVs outside the FOV at which tissue is half as likely, and the image there at the start.
WRAP_REACH = 0.25
WRAP_START = 0.3
# Gauss-Newton steps, the share of the last one's regularisation in each, and its iterations.
NEWTON_STEPS = 10
NEWTON_RELAXATION = 1 / 3
NEWTON_ITERATIONS = 15
# Factor on those iterations, at most, where the contrast changes from group to group.
MOST_NEWTON_OVERTIME = 3.0
# The step from which the images are good enough to tell where they move.
FIRST_REWEIGHTING = 2
# The norm that a group's data are scaled to, against a first regularisation of 1.
DATA_NORM = 100.0

# PHASE WRAP
# FOVs. The tallest body that is modelled; beyond two, three tissues would share a pixel.
TALLEST_BODY = 1.8
# The prior standard deviation outside the FOV, in that inside, of the fit that finds the height.
RELUCTANT_SPREAD = 0.2
# Share of a mean row's energy under which a row outside the FOV is empty.
EMPTY_ROW = 0.004
# FOVs that are kept beyond the last row that is not empty: room to breathe.
WRAP_ROOM = 0.04

# MAPS THAT KEEP LEARNING
# The latest frames that they learn from: noise and ghosts against following coils that move.
LEARNING_FRAMES = 16
LEAST_LEARNING_FRAMES = 6
# σ. While a step changes the coils' images by less, the frames between steps double, up to so many.
SETTLED_MAPS = 0.2
LONGEST_LEARNING_INTERVAL = 32
# Shares of the FOV. The widths of the Gaussians at which the maps are corrected, coarse to fine.
LEARNING_WIDTHS = (1 / 16, 1 / 32, 1 / 64)
# Factor on each step, since the images have already taken up a part of the error.
LEARNING_STEP = 1.3
# Share of the image's mean power that keeps the maps as they are where there is no signal.
LEARNING_RIDGE = 0.01
# Frames' worth of weight that damps a sample which only faint frames have measured.
LEAST_SAMPLE_WEIGHT = 0.1
# Changes under this share of the image's root-mean-square value, over so many pixels, are taken for
# flicker: learning fast against ghosts of motion.
FLICKER = 0.3
FLICKER_WIDTH = 1.5

# GIVEN MAPS
# Share of their upper quartile under which maps have been faded out, as ESPIRiT's are in the lungs.
FADED = 0.05
# Within this share of the image's side from there, the fading is not undone beyond this factor.
FADE_WIDTH = 1 / 12
MOST_UNFADING = 2.0

# GRADIENT DELAYS
# Spokes whose crossings are used, and the partners of each: time against accuracy.
CROSSING_SPOKES = 48
CROSSING_PARTNERS = 3
# The sine of the least angle at which spokes cross clearly.
CROSSING_SINE = 0.6
# Samples from k = 0 within which crossings are sought, and points for each sample.
CROSSING_REACH = 8
CROSSING_FINENESS = 16
# Samples. The delays along each axis that are tried first.
TRIED_DELAYS = tuple(step / 2 for step in range(-6, 7))
# Samples. Smaller delays are the estimate's own error, and a corrected trajectory stays as it is.
LEAST_DELAY = 0.04
# Samples. Given delays that are further than this from the estimate draw a warning.
WRONG_DELAY = 0.15
# Delays count only if they leave less than this share of the crossings' disagreement, or of
# a spiral's misfit to given maps.
DELAY_RESIDUAL = 0.7
# Rounds in which the crossings learn how far their spokes' gains differ.
CROSSING_ROUNDS = 3
# Iterations of least squares that show whether given maps fit a frame.
DELAY_CHECK_ITERATIONS = 30

# GRADIENT DELAYS OF SPIRALS AND OF SPOKES FROM THE CENTRE
# Readouts whose scatter can tell how far to trust the estimate.
FEWEST_ARMS = 4
# Pixels a side of the fitted images, and the cycles across them within which samples are used, at
# most one in so many cycles along a readout: time against accuracy.
ARM_SIDE = 32
ARM_REACH = 13.5
ARM_SPACING = 0.4
# Prior standard deviation of a frame's difference, in that of the shared image: motion that passes
# for delays against delays that pass for motion.
ARM_SPREAD = 0.3
# Iterations of each least-squares fit, and its Tikhonov weight as a share of full sampling.
ARM_ITERATIONS = 20
ARM_DAMPING = 1e-3
# Samples. The change of a delay over which the samples' slope is taken.
DELAY_PROBE = 0.05
# Factor on the first step, since estimated maps take up about two thirds of an error.
MAPS_OVERSTEP = 3.0
# The most on later steps: fewer of them against overshooting.
MOST_OVERSTEP = 10.0
# Steps within which the estimate must settle, and the samples that one may go.
ARM_STEPS = 10
LONGEST_ARM_STEP = 1.5
# The estimate shrinks to nothing under so many samples, which is its bias, and so many of its
# standard errors: false corrections against missed ones.
LEAST_ARM_DELAY = 0.1
ARM_DOUBT = 3.0

# AN ECHO THAT COMES EARLY OR LATE IN CARTESIAN LINES
# Samples. The coils' and the body's own phase move the echo by less, and the maps can hold that.
LEAST_ECHO_SHIFT = 2

# A BODY AT OR BEYOND THE EDGE OF A NON-CARTESIAN FOV
# FOVs and pixels a side of the coarse image that shows it: reach and precision against time.
COARSE_FOVS = 2
COARSE_SIDE = 40
# Fits with a learned prior: streaks and aliasing against time and faint tissue.
BODY_ROUNDS = 2
# Coarse pixels over which that prior is blurred: speckles of noise against a sharp outline.
SPREAD_WIDTH = 0.7
# FOVs that are kept beyond the last tissue: room to breathe and to ring, against time.
BODY_ROOM = 0.05
# Share of the point-spread function's peak, one FOV away, from which samples are on its lattice.
LATTICE = 0.5
# Share of a coarse image's bright parts under which the body ends.
BODY_THRESHOLD = 0.12
# Noise and streaks raise that by so many times what they reach in the corners, up to this share.
BODY_CLEARANCE = 1.4
MOST_BODY_THRESHOLD = 0.4

# RECALIBRATION
# Frames from which maps are first tried, after a change and at a live start: time with the old maps
# or the preview, against aliasing in the new ones. The second try waits for --calibration-frames.
FIRST_TRY_FRAMES = 2
# Virtual coils that a live start's preview and rough maps have at most: time against unfolding.
ROUGH_COILS = 8
# If so many frames in a row leave so many σ, the maps are estimated again, once. The new ones must
# then leave at most this share of the old ones' residual.
STALE_FRAMES = 3
STALE_MISFIT = 1.4
STALE_RESIDUAL = 0.8
# A change lasts if the image still differs by this share: needless restarts against stale maps.
LASTING_CHANGE = 0.2

# THE CHECK AGAINST THE DATA
# A given σ that is over so many times the scan's own draws a warning.
WRONG_NOISE = 3.0
# The share of a frame's samples that a hurried or merged update may leave unexplained by itself.
HASTE_RESIDUAL = 0.06
# A frame misfits if it leaves so many σ, and so large a share of its samples. The second spares
# nearly noiseless data, which no model fits to the noise.
MISFIT_NOISES = 2.0
MISFIT_SHARE = 0.07
# That share for non-Cartesian data, where eddy currents alone set the samples at k = 0 at odds.
NON_CARTESIAN_MISFIT_SHARE = 0.28
# A single frame misfits if it also leaves so many times more than the one before it.
SUDDEN_MISFIT = 2.5
# The same for an abrupt frame, whose image has no past to keep it from fitting a fault.
ABRUPT_MISFIT = 1.5
# The past predicts the samples badly if it leaves this share of their signal unexplained, in the
# median of so many frames in a row, or of all of a shorter scan that has at least so many.
POOR_PREDICTION = 0.5
PREDICTION_FRAMES = 8
LEAST_PREDICTION_FRAMES = 3
# Frames in a row that must misfit: a spike or a jump passes sooner.
MISFIT_FRAMES = 4
