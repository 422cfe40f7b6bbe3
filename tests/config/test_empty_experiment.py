import pytest

from mfm_sim import InputError
from mfm_sim.config.catalog import Catalog
from mfm_sim.config.compose import compose_config


@pytest.mark.parametrize("text", ["", "# replications: 5\n\n", "{}"])
def test_empty_experiment_raises(tmp_path, text):
    (file := tmp_path / "mine.yaml").write_text(text)
    with pytest.raises(InputError, match=r"mine\.yaml .*no settings"):
        compose_config(Catalog(), str(file))
