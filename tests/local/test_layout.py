import pytest
from hypothesis import given
from hypothesis import strategies as st

from dasdec.local.layout import FILES_A_DATACENTER, share_out
from dasdec.model.errors import InputError


@given(st.integers(1, 2000), st.integers(0, 3), st.integers(256, 30_000))
def test_each_datacenter_gets_one_process_with_files_enough(count, isolated, file_limit):
    names = [f"dc-{number}" for number in range(count)]
    groups = share_out(names, None, names[:isolated], file_limit)
    assert sorted(name for group in groups for name in group) == sorted(names)
    assert all(0 < len(group) * FILES_A_DATACENTER < file_limit for group in groups)
    assert all([name] in groups for name in names[:isolated])


def test_more_workers_than_datacenters_gives_each_its_own():
    assert share_out(["a", "b"], 9, (), 1024) == [["a"], ["b"]]


def test_too_few_workers_for_the_file_limit_says_how_many_are_needed():
    with pytest.raises(InputError, match="at least 6 workers"):
        share_out([str(number) for number in range(362)], 1, (), 1024)
