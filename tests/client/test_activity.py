import pytest

from dasdec.client.activity import settle
from dasdec.model.activity import Activity

QUIET = Activity(idle=True, sent=7, received=7, links_down=0, revision=3)


async def waves_until_settled(*waves):
    remaining = list(waves)

    async def wave():
        return remaining.pop(0)

    assert await settle(wave) == QUIET
    return len(waves) - len(remaining)


async def test_one_balanced_wave_is_not_enough():
    # It may have missed a message's sending in one place and another's arrival in a second.
    assert await waves_until_settled(QUIET._replace(sent=5, received=5), QUIET, QUIET) == 3


@pytest.mark.parametrize("change", [{"idle": False}, {"received": 6}, {"links_down": 2}])
async def test_a_tree_that_stays_busy_or_cut_has_not_settled(change):
    stuck = QUIET._replace(**change)
    assert await waves_until_settled(stuck, stuck, stuck, QUIET, QUIET) == 5


def test_a_total_is_idle_only_if_every_part_is():
    assert Activity.total([QUIET, QUIET._replace(idle=False, links_down=1)]) == (False, 14, 14, 1, 6)
