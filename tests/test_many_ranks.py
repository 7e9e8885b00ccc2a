"""No rank holds or does more when the ranks and the problem both grow fourfold."""

import json

import pytest

from tests.support import run


@pytest.mark.petsc
@pytest.mark.timeout(900)
def test_the_busiest_rank_does_no_more_on_eight_ranks_than_on_two(tmp_path):
    throttled = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"}
    done = run("-m", "tests.counted_ranks", tmp_path, ranks=8, env=throttled, timeout=800)
    assert done.returncode == 0, done.stderr[-4000:]
    counts = json.loads(done.stdout)
    assert len(counts) == 17
    # A count that follows the whole problem is four times as large. Borders and uneven shares add
    # a little to the others.
    assert not {task: pair for task, pair in counts.items() if pair[1] > 1.6 * pair[0]}
