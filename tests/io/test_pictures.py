import numpy as np
import pytest
from PIL import Image

from torchtomo.io.writers import Panel, save_panels


@pytest.mark.filterwarnings("error")
def test_a_title_in_any_script_draws_without_a_warning(tmp_path, caplog):
    title = "µm 毫米 मिमी มม. ملم ㎛ $x^$ \t\U0001f4cf"
    save_panels(tmp_path / "a.png", [[Panel(title, np.eye(3), (0, 1))]], title=title)
    assert not caplog.records


def test_an_image_is_drawn_upright_between_its_limits(tmp_path):
    save_panels(tmp_path / "a.png", [[Panel("", np.array([[1.0, 2.0], [3.0, 9.0]]), (1, 5))]])
    picture = np.asarray(Image.open(tmp_path / "a.png"))
    assert picture[160::200, 100:400:200, 0][:2].tolist() == [[0, 64], [128, 255]]


def test_what_is_hidden_has_a_colour_of_its_own(tmp_path):
    save_panels(tmp_path / "a.png", [[Panel("", np.zeros((2, 2)), (0, 1), hidden=np.eye(2))]])
    picture = np.asarray(Image.open(tmp_path / "a.png"))
    assert picture[160::200, 100:400:200, 0][:2].tolist() == [[112, 0], [0, 112]]
