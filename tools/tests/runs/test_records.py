"""States as data, and the journal that keeps them."""

import json
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest

from diffsim_tools import InputError
from diffsim_tools.runs.records import Journal, pack, unpack


class Inner(NamedTuple):
    x: np.ndarray
    count: int


@dataclass
class State:
    rounds: int = 0
    inner: Inner | None = None
    floor: float | None = None


def test_a_record_comes_back_from_json_and_arrays():
    arrays, state = {}, State(np.int64(3), Inner(np.arange(4, dtype="f4"), 2), np.float32(0.5))
    back = unpack(State, json.loads(json.dumps(pack(state, "a", arrays))), "a", arrays)
    assert (back.rounds, back.floor, back.inner.count) == (3, 0.5, 2)
    assert back.inner.x.dtype == np.float32 and back.inner.x.tolist() == [0, 1, 2, 3]
    assert unpack(State, pack(State(), "b", arrays), "b", arrays) == State()


def test_a_missing_field_takes_its_default_and_an_unknown_one_is_passed_over():
    assert unpack(State, {"rounds": 2, "__class__": "os.system"}, "a", {}) == State(2)


def rounds_in(folder, key, index=0):
    return Journal(folder, "work", key).restore(index, State()).rounds


def test_work_with_another_key_neither_uses_nor_overwrites_what_is_there(tmp_path):
    Journal(tmp_path, "work", [300]).save([State(1)])
    assert rounds_in(tmp_path, [500]) == 0
    Journal(tmp_path, "work", [500]).save([State(2)])
    assert [rounds_in(tmp_path, key) for key in ([300], [500])] == [1, 2]
    Journal(tmp_path, "work", [300]).finish()
    assert not (tmp_path / "work.npz").exists() and rounds_in(tmp_path, [300.0]) == 1
    Journal(tmp_path, "work", [500]).discard()
    assert [rounds_in(tmp_path, key) for key in ([300], [500])] == [1, 0]


def test_stages_that_a_later_command_does_not_reach_are_kept(tmp_path):
    Journal(tmp_path, "work", []).save([State(1), State(2, Inner(np.ones(2), 0))])
    Journal(tmp_path, "work", []).save([State(5)])
    assert rounds_in(tmp_path, []) == 5
    assert Journal(tmp_path, "work", []).restore(1, State()).inner.x.tolist() == [1, 1]


def test_a_damaged_journal_says_what_to_do(tmp_path):
    (tmp_path / "work.npz").write_bytes(b"PK")
    with pytest.raises(InputError, match="damaged.*delete it"):
        Journal(tmp_path, "work", [])
