import os
import sys
import time

import psutil
import pytest

from analysis.plots.style import Picture
from prunetune import _drawing
from tests.support.servers import wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


def pictures(before_drawing=lambda number: None):
    def picture(number):
        return Picture(f"p{number}", "", lambda figure: (before_drawing(number), figure.text(0, 0, number)))

    return [picture(number) for number in range(6)]


def formats(drawn):
    return [(each.svg, each.pdf) for each in drawn]


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(_drawing, "usable_cores", lambda: 2)


def test_a_helpers_pictures_are_taken_and_are_the_same_bytes(tmp_path):
    parent, drawn_here = os.getpid(), []

    def note(number):
        if os.getpid() == parent:
            wait_until((tmp_path / "2").exists)  # The helper has then delivered the three behind it.
            drawn_here.append(number)
        else:
            (tmp_path / str(number)).touch()

    _drawing.draw_all(shared := pictures(note))
    assert formats(shared) == formats(pictures()) and set(drawn_here) <= {0, 1, 2}


def test_a_helper_that_hangs_is_not_waited_for_and_does_not_stay():
    parent, children = os.getpid(), psutil.Process().children()
    _drawing.draw_all(shared := pictures(lambda _: os.getpid() == parent or time.sleep(600)))
    assert formats(shared) == formats(pictures()) and set(psutil.Process().children()) <= set(children)
