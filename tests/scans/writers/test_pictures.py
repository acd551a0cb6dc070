import numpy as np
import pytest

from torchtomo.scans.writers import Panel, save_panels


@pytest.mark.filterwarnings("error")
def test_a_title_in_any_script_draws_without_a_warning(tmp_path, caplog):
    title = "µm 毫米 मिमी มม. ملم ㎛ $x^$ \t\U0001f4cf"
    save_panels(tmp_path / "a.png", [[Panel(title, np.eye(3), (0, 1))]], title=title)
    assert not caplog.records
