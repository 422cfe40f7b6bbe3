"""Workers and plug-in processes import the slow libraries only for code that needs them."""

import subprocess
import sys


def test_worker_skips_slow_imports():
    modules = "runner.local_workers", "runner.scoring", "dgp.paper", "dgp.noise"
    script = f"import sys, mfm_sim.{', mfm_sim.'.join(modules)}; print(*sys.modules)"
    loaded_modules = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "numpy" in loaded_modules
    assert not {"sklearn", "pandas", "scipy.stats"} & set(loaded_modules)
