"""The one road that every door takes: job, scan, slice, frame, and the report of it."""

# What a worker process loads while the scan is being opened. With the solver, it takes seconds.
ENGINE_MODULE = "mri_kfcs.pipeline.series"
