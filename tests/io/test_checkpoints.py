"""The reader of torch.save's files, against torch's own, and on files that are damaged."""

import argparse
import collections
import datetime
import io
import pathlib
import pickle
import random
import sys
import zipfile

import numpy as np
import pytest
import torch
from torch import nn

from torchcdm.io.pickles import Placeholder
from torchcdm.io.weights import load_weights, open_tensors

FORMS = {"zip": {}, "old": {"_use_new_zipfile_serialization": False}}
pytestmark = pytest.mark.filterwarnings("ignore:Sparse")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.pt"


def tensors():
    base, noted = torch.arange(24.0).view(4, 6), torch.ones(2)
    noted.remark = "an attribute"
    dtypes = torch.float64, torch.float16, torch.bfloat16, torch.int8, torch.int64, torch.bool
    return {
        "views": [base, base.T, base[1:, ::2], base[2, 3], base[:0], base[0].expand(3, 6)],
        "dtypes": tuple(base.to(dtype) for dtype in dtypes),
        "complex": [(base * 1j + 1).conj(), (base * 1j).conj().imag],
        "sparse": [base.to_sparse(), base.to_sparse_csr()],
        "nested": collections.OrderedDict({3: {("a", 1): nn.Parameter(base + 1)}, "b": noted}),
        "plain": [None, True, 2**70, 0.5, torch.empty(0, 3)],
    }


@pytest.mark.parametrize("protocol", [2, 4, 5])
@pytest.mark.parametrize("form", FORMS)
def test_tensors_and_containers_come_back_as_they_were(form, protocol, path):
    content = tensors()
    torch.save(content, path, pickle_protocol=protocol, **FORMS[form])
    found = open_tensors(path)
    assert found["plain"].pop(0) is content["plain"].pop(0) is None
    assert found["plain"].pop(1) == content["plain"].pop(1)
    torch.testing.assert_close(found, content, rtol=0, atol=0)


def test_a_dtype_with_no_storage_of_its_own(path):
    torch.save(torch.tensor([1, 500]).to(torch.uint16), path)
    assert open_tensors(path).tolist() == [1, 500]


@pytest.mark.parametrize("protocol", [2, 5])
@pytest.mark.parametrize("form", FORMS)
def test_other_objects_beside_the_weights_are_skipped(form, protocol, path):
    trained, model = nn.Linear(2, 3), nn.Linear(2, 3)
    others = {
        "args": argparse.Namespace(lr=0.1, folder=pathlib.Path("runs")),
        "scores": [np.float64(0.5), np.arange(3), collections.deque([1]), {np.int64(1), 2}],
        "when": datetime.datetime(2020, 1, 1),
        "history": collections.defaultdict(list, loss=[1.0]),
        "activation": nn.Tanh(),
        "random": random.Random(0).getstate(),
    }
    torch.save(
        others | {"model": trained.state_dict()}, path, pickle_protocol=protocol, **FORMS[form]
    )
    load_weights(model, path)
    assert model.weight.equal(trained.weight)


def rewrite(path, change):
    """Put each record of an archive through `change(name, content)`, with a new checksum."""
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name.partition("/")[2], old.read(name)))


def with_pickle(path, content):
    torch.save(torch.ones(4), path)
    rewrite(path, lambda name, old: content if name == "data.pkl" else old)


def test_nothing_is_imported_and_torch_is_left_alone(path, tmp_path, monkeypatch):
    (tmp_path / "never_imported.py").write_text("def function(): pass")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(torch, "load", None)
    safe = torch.serialization.get_safe_globals()
    with_pickle(path, b"\x80\x02]cnever_imported\nfunction\n)Ra.")
    (found,) = open_tensors(path)
    assert isinstance(found, Placeholder) and "never_imported" not in sys.modules
    assert torch.serialization.get_safe_globals() == safe


def test_a_file_from_a_big_endian_machine(path):
    torch.save(torch.tensor([1.5, -2]), path)
    swapped = {"byteorder": b"big", "data/0": np.array([1.5, -2], ">f4").tobytes()}
    rewrite(path, swapped.get)
    assert open_tensors(path).tolist() == [1.5, -2]


def test_a_file_with_no_checksums(path):
    torch.serialization.set_crc32_options(False)
    try:
        torch.save(torch.ones(3), path)
    finally:
        torch.serialization.set_crc32_options(True)
    assert open_tensors(path).tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("offset", "size", "stride"),
    [(1, (4,), (1,)), (0, (5,), (1,)), (0, (2,), (4,)), (3, (2,), (-1,)), (0, (2**40,), (0,))],
)
def test_a_tensor_may_not_leave_its_storage(offset, size, stride, path):
    class Stretched:
        def __reduce__(self):
            rebuild, (storage, *_) = torch.ones(4).__reduce_ex__(2)
            return rebuild, (storage, offset, size, stride, False, {})

    torch.save(Stretched(), path)
    with pytest.raises(ValueError, match="damaged"):
        open_tensors(path)


def test_containers_that_could_not_be_walked_are_refused(path):
    loop, doubled = [], [0]
    loop.append(loop)
    for _ in range(60):
        doubled = [doubled, doubled]
    for content, message in (loop, "contains itself"), (doubled, "entries"):
        with_pickle(path, pickle.dumps(content, 2))
        with pytest.raises(ValueError, match=message):
            open_tensors(path)


def test_extra_state_that_cannot_be_rebuilt_is_not_loaded(path):
    class Scaled(nn.Linear):
        def get_extra_state(self):
            return {"scale": np.float64(2)}

        def set_extra_state(self, state):
            raise AssertionError("it got a placeholder")

    torch.save(Scaled(1, 1).state_dict(), path)
    with pytest.raises(ValueError, match=r"Python object \(numpy"):
        load_weights(Scaled(1, 1), path)


def damaged(content, choose):
    content = bytearray(content)
    for _ in range(choose.randint(1, 3)):
        at, length = choose.randrange(len(content) or 1), choose.choice([1, 1, 1, 2, 8])
        copied = content[choose.randrange(len(content) or 1) :][:length]
        content[at : at + length] = choose.choice([choose.randbytes(length), b"", copied])
    return bytes(content)


@pytest.mark.parametrize("part", ["zip", "pickle", "old"])
def test_damaged_files_are_read_or_refused_but_never_crash(part, path):
    content = tensors() | {"args": argparse.Namespace(lr=0.1)}
    torch.save(content, path, **FORMS.get(part, {}))
    sound, choose, refused = path.read_bytes(), random.Random(0), 0

    def damage_pickle(name, old):
        return damaged(old, choose) if name == "data.pkl" else old

    for _ in range(250):
        path.write_bytes(sound if part == "pickle" else damaged(sound, choose))
        if part == "pickle":
            rewrite(path, damage_pickle)
        try:
            found = open_tensors(path)
        except ValueError as error:
            assert str(error).startswith(str(path))
            refused += 1
        else:
            repr(found)  # It reads every entry.
            if part == "zip" and "views" in found:  # Its checksums cover the numbers.
                torch.testing.assert_close(found["views"], content["views"], rtol=0, atol=0)
    assert 100 < refused < 250
