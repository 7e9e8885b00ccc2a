import matplotlib

from fvi.plots.style import figure, label


def test_a_label_is_drawn_as_it_is(tmp_path):
    name = "_cost in $ \\frac{ and $"
    with figure(tmp_path / "a.svg") as (_, axes):
        axes[0, 0].plot([0, 1], label=label(name))
        assert len(axes[0, 0].legend().texts) == 1
    assert "\\frac{ and" in (tmp_path / "a.svg").read_text()


def test_the_users_settings_are_left_alone(tmp_path):
    with matplotlib.rc_context({"font.size": 33}):
        with figure(tmp_path / "a.png"):
            assert matplotlib.rcParams["font.size"] != 33
        assert matplotlib.rcParams["font.size"] == 33
