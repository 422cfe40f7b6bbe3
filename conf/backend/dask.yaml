# A Dask cluster; requires the dask extra.
name: dask
address: null  # scheduler address; null starts a local cluster of n_jobs workers
timeout: 60    # seconds to wait for the scheduler and its first worker
