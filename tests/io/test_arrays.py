import contextlib
import random

import numpy as np
import pytest
import torch

from torchcdm.io import arrays
from torchcdm.io.arrays import read_array
from torchcdm.io.reading import locate, locate_entry

STATES = np.array([[0.5, -1.25, 20.0], [3.0, 0.125, 8.0]])
TENSOR = torch.tensor(STATES)

WRITERS = {
    "plain.npy": lambda file: np.save(file, STATES),
    "CAPITALS.NPY": lambda file: np.save(file, STATES),
    "big-endian.npy": lambda file: np.save(file, np.asfortranarray(STATES, dtype=">f8")),
    "half.npy": lambda file: np.save(file, STATES.astype("f2")),
    "one.npz": lambda file: np.savez_compressed(file, starts=STATES),
    "with-settings.npz": lambda file: np.savez(file, starts=STATES, settings={}, name="run"),
    "tensor.pt": lambda file: torch.save(TENSOR.clone().requires_grad_(), file),
    "named.pt": lambda file: torch.save({"x0": TENSOR.bfloat16()}, file),
    "rows.pt": lambda file: torch.save(list(TENSOR), file),
    "legacy.dat": lambda file: torch.save(TENSOR, file, _use_new_zipfile_serialization=False),
    "no-extension": lambda file: torch.save(TENSOR, file),
    "savetxt.txt": lambda file: np.savetxt(file, STATES, header="x y z"),
}


def written(folder, name):
    with (folder / name).open("wb") as file:
        WRITERS[name](file)
    return folder / name


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_states(tmp_path, name):
    torch.testing.assert_close(read_array(written(tmp_path, name)).values, TENSOR, rtol=0, atol=0)


def test_float32_and_image_shapes_are_kept(tmp_path):
    np.save(tmp_path / "x.npy", np.ones((2, 1, 4, 4), "f4"))
    torch.testing.assert_close(read_array(tmp_path / "x.npy").values, torch.ones(2, 1, 4, 4))


def test_a_spike_train_may_be_boolean(tmp_path):
    np.save(tmp_path / "u.npy", [[True], [False]])
    assert read_array(tmp_path / "u.npy").values.tolist() == [[1], [0]]


def test_a_numpy_array_in_a_torch_file_is_refused_with_the_remedy(tmp_path):
    torch.save({"x0": STATES}, tmp_path / "x.pt")
    with pytest.raises(ValueError, match=r"torch\.save\(torch\.as_tensor\(array\)"):
        read_array(tmp_path / "x.pt")


def test_one_of_several_arrays_must_be_chosen(tmp_path):
    np.savez(tmp_path / "x.npz", hidden=STATES, cell=-STATES)
    with pytest.raises(ValueError, match=r"hidden, cell.*x\.npz:NAME"):
        read_array(tmp_path / "x.npz")
    with pytest.raises(ValueError, match="Did you mean 'cell'"):
        read_array(*locate_entry("x.npz:cel", tmp_path))
    assert read_array(*locate_entry("x.npz:cell", tmp_path)).values.equal(-TENSOR)
    hidden, cell = read_array(*locate_entry("x.npz:hidden,cell", tmp_path)).values
    assert hidden.equal(TENSOR) and cell.equal(-TENSOR)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([[1.0, 2.0], [np.nan, 3.0]]), r"nan at index \[1, 0\]"),
        (np.array([1j]), "real numbers.*complex128"),
        (np.array(["1"]), "real numbers"),
        (np.zeros((0, 3)), "real numbers"),
        (np.array([{}]), "Python objects"),
    ],
)
def test_arrays_that_are_not_states_are_refused(tmp_path, array, message):
    np.save(tmp_path / "x.npy", array)
    with pytest.raises(ValueError, match=message):
        read_array(tmp_path / "x.npy")


def test_the_limit_applies_to_the_unpacked_size(tmp_path, monkeypatch):
    np.savez_compressed(tmp_path / "x.npz", np.zeros(10**5))
    monkeypatch.setattr(arrays, "ARRAY_LIMIT", 10**5)
    with pytest.raises(ValueError, match="limit"):
        read_array(tmp_path / "x.npz")


def test_a_name_is_found_however_its_accents_and_slashes_are_stored(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "\u00e9.csv").touch()
    assert locate("data\\e\u0301.csv", tmp_path).exists()


@pytest.mark.parametrize("name", ["plain.npy", "one.npz", "tensor.pt"])
def test_a_cut_file_is_refused_and_a_mangled_one_never_crashes(tmp_path, name):
    path, draw = written(tmp_path, name), random.Random(0)
    whole = path.read_bytes()
    for _ in range(30):
        at = draw.randrange(len(whole) - 1)
        path.write_bytes(whole[:at])
        with pytest.raises(ValueError, match=name):
            read_array(path)
        path.write_bytes(whole[:at] + draw.randbytes(1) + whole[at + 1 :])
        with contextlib.suppress(ValueError):
            assert read_array(path).values.isfinite().all()
